"""A CVXPY problem as a JAX function."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.cvxpy import presolve, reduced
from spinjax._src.cvxpy.canonical import canonicalise
from spinjax._src.cvxpy.options import translated
from spinjax._src.problem.arrays import as_array, working_dtype
from spinjax._src.solution import Solution
from spinjax._src.tracing.trees import pytree


@pytree
class LayerSolution:
    """The result of `CvxpyLayer.solve`: a pytree of arrays, with a leading axis for a batch.

    Attributes:
        variables: The values of the layer's variables, in their order.
        duals: The dual value of each of the problem's constraints, with CVXPY's signs.
        objective: The problem's value.
        solution: The `Solution` of the QP that was solved, with its residuals and counts.
    """

    variables: tuple[Array, ...]
    duals: tuple[Array, ...]
    objective: Array
    solution: Solution

    @property
    def status(self) -> Array:
        """An integer that compares with `spinjax.Status`."""
        return self.solution.status

    @property
    def success(self) -> Array:
        """Whether the status is `SOLVED`."""
        return self.solution.success


def _check_leaves(name: str, given: Any, known: Sequence[Any], kind: type) -> None:
    if not isinstance(given, list | tuple) or not all(isinstance(leaf, kind) for leaf in given):
        raise ValueError(f"{name} must be a list of cvxpy.{kind.__name__}, got {given!r}")
    ids = {leaf.id for leaf in known}
    if strangers := [leaf.name() for leaf in given if leaf.id not in ids]:
        raise ValueError(f"{name} holds {', '.join(strangers)}, which the problem does not have")


class CvxpyLayer:
    """A DPP problem that reduces to a QP or an LP, as a function of its parameters.

    CVXPY canonicalises it once. After that it is JAX alone, and works under `jit`, `vmap` and
    `grad`. The arguments are those of cvxpylayers' layer.

    Args:
        problem: The CVXPY problem.
        parameters: All its parameters, in the order in which calls will give their values.
        variables: The variables to return. A constraint's `dual_variables` count too.
        solver: Must be None.
        gp: Must be False.
        verbose: Whether CVXPY prints how it canonicalises.
        canon_backend: CVXPY's backend for that.
        solver_args: Defaults for `solve_qp`'s `tol`, `rtol`, `max_iter`, `method`, `smoothing`,
            `history` and `progress`.

    >>> import cvxpy as cp
    >>> x, target = cp.Variable(2, bounds=[1, 5]), cp.Parameter(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)))
    >>> layer = spinjax.cvxpy.CvxpyLayer(problem, parameters=[target], variables=[x])
    >>> layer(jnp.array([2.0, -1.0]))[0].round(3).tolist()
    [2.0, 1.0]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
        if solver is not None:
            raise ValueError(f"solver={solver!r} cannot be honoured: spinjax is the solver here")
        if gp:
            raise ValueError("gp=True cannot be honoured: a geometric program is not a QP")
        duals = [constraint.dual_variables[0] for constraint in problem.constraints]
        _check_leaves("parameters", parameters, problem.parameters(), cp.Parameter)
        _check_leaves("variables", variables, [*problem.variables(), *duals], cp.Variable)
        given = [parameter.id for parameter in parameters]
        if wrong := [p.name() for p in problem.parameters() if given.count(p.id) != 1]:
            raise ValueError(
                f"parameters must hold each of the problem's once, unlike {', '.join(wrong)}"
            )

        self._options = translated(solver_args)
        self._parameters = [(parameter.name(), parameter.shape) for parameter in parameters]
        self._variables, self._duals = [v.id for v in variables], [dual.id for dual in duals]
        self._canonical = canonicalise(
            problem, parameters, verbose=verbose, canon_backend=canon_backend
        )
        self._reduction = presolve.reduce(self._canonical.program)
        self._run = jax.jit(self._batch, static_argnames=("fixed", "dtype", "masked"))

    def __call__(
        self, *params: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Array, ...]:
        """The variables, for a value of each parameter. Any of those may have a leading batch axis.

        A member that does not end `SOLVED` is NaN, and has zero derivative.
        """
        if warm_start:
            raise ValueError(
                "warm_start=True cannot be honoured, since a JAX function keeps no state: use"
                " layer.solve(..., init=earlier)"
            )
        return self._call(params, None, translated(solver_args), masked=True)

    def solve(
        self,
        *params: Any,
        init: LayerSolution | None = None,
        solver_args: dict[str, Any] | None = None,
        **options: Any,
    ) -> LayerSolution:
        """The whole solution. `init` is an earlier one; the options are those of `solver_args`."""
        if not isinstance(init, LayerSolution | None):
            raise TypeError(f"init must be a result of layer.solve, got {type(init).__name__}")
        chosen = translated(solver_args) | translated(options)
        return self._call(params, None if init is None else init.solution, chosen, masked=False)

    def _call(
        self, params: Any, init: Solution | None, options: dict[str, Any], masked: bool
    ) -> Any:
        if len(params) != len(self._parameters):
            names = ", ".join(name for name, _ in self._parameters)
            raise ValueError(
                f"the layer has {len(self._parameters)} parameters ({names}), but was given"
                f" {len(params)}"
            )
        values, sizes = [], {}
        for (name, shape), param in zip(self._parameters, params, strict=True):
            values.append(value := as_array(f"parameter {name}", param))
            if shape not in (value.shape, value.shape[1:]):
                raise ValueError(
                    f"parameter {name} must have shape {shape}, or that after a batch axis, but"
                    f" has shape {value.shape}"
                )
            if value.shape != shape:
                sizes[name] = len(value)
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the batched parameters must have one batch size, but have {sizes}")
        # Plain numbers stay concrete, so that `solve_qp` can check them.
        options = self._options | options
        traced = {k: v for k, v in options.items() if isinstance(v, Array | np.ndarray)}
        fixed = tuple((k, v) for k, v in options.items() if k not in traced)
        return self._run(
            values, init, traced, fixed=fixed, dtype=working_dtype(params), masked=masked
        )

    def _batch(
        self,
        values: Any,
        init: Solution | None,
        traced: Any,
        fixed: Any,
        dtype: np.dtype,
        masked: bool,
    ) -> Any:
        def member(values: list[Array], init: Solution | None) -> Any:
            found = self._member(values, dtype, {**dict(fixed), **traced, "init": init})
            if not masked:
                return found
            return tuple(jnp.where(found.success, value, jnp.nan) for value in found.variables)

        axes = [
            None if value.shape == shape else 0
            for value, (_, shape) in zip(values, self._parameters, strict=True)
        ]
        if 0 not in axes:
            return member(values, init)
        batched_init = init is not None and init.status.ndim > 0
        return jax.vmap(member, (axes, 0 if batched_init else None))(values, init)

    def _member(
        self, values: list[Array], dtype: np.dtype, options: dict[str, Any]
    ) -> LayerSolution:
        program, sign, primal, dual = self._canonical
        flat = [value.astype(dtype).ravel() for value in values]
        x, multipliers, objective, solution = reduced.solve(
            program, self._reduction, flat, dtype, options
        )
        duals = tuple(gather(multipliers) for gather in dual)
        variables = tuple(
            primal[key](x) if key in primal else duals[self._duals.index(key)]
            for key in self._variables
        )
        return LayerSolution(variables, duals, sign * objective, solution)
