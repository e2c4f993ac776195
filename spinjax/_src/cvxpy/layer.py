"""A CVXPY problem as a JAX function."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.cvxpy import atoms, presolve, stored
from spinjax._src.cvxpy.canonical import canonicalise
from spinjax._src.cvxpy.options import Translator, resolved
from spinjax._src.cvxpy.reduced import Instance
from spinjax._src.inputs import labels
from spinjax._src.inputs.arrays import real_array, working_dtype
from spinjax._src.solution import Solution
from spinjax._src.storage import export
from spinjax._src.tracing import meshes
from spinjax._src.tracing.trees import pytree

# cvxpylayers' names for its solvers.
_REPLACED_SOLVERS = "DIFFCP", "MOREAU", "CUCLARABEL", "MPAX"


@pytree
class LayerSolution:
    """The result of `CvxpyLayer.solve`: a pytree of arrays, with a leading axis for a batch.

    Attributes:
        variables: The values of the layer's variables, in their order.
        duals: The dual value of each of the problem's constraints, with CVXPY's signs. That of a
            second-order, exponential or power cone is a tuple, like its `dual_variables`.
        objective: The problem's value.
        solution: The `Solution` of the program that was solved, with its residuals and counts.
    """

    variables: tuple[Array, ...]
    duals: tuple[Any, ...]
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


class _Slot(NamedTuple):
    """A parameter of the layer."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool


def _check_leaves(name: str, given: Any, known: Sequence[Any], kind: type) -> None:
    if not isinstance(given, list | tuple) or not all(isinstance(leaf, kind) for leaf in given):
        raise ValueError(f"{name} must be a list of cvxpy.{kind.__name__}, got {given!r}")
    ids = {leaf.id for leaf in known}
    if strangers := [leaf.name() for leaf in given if leaf.id not in ids]:
        raise ValueError(f"{name} holds {', '.join(strangers)}, which the problem does not have")


class CvxpyLayer:
    """A convex DPP problem as a function of its parameters.

    CVXPY canonicalises it once. After that it is JAX alone, and works under `jit`, `vmap` and
    `grad`. The arguments are those of cvxpylayers' layer.

    Args:
        problem: The CVXPY problem.
        parameters: All its parameters, in the order in which calls will give their values.
        variables: The variables to return. A constraint's `dual_variables` count too.
        solver: None. The name of one of cvxpylayers' solvers is ignored, with a warning.
        gp: Whether the problem is a geometric program.
        verbose: Whether CVXPY prints how it canonicalises.
        canon_backend: CVXPY's backend for that.
        solver_args: Defaults for `solve_qp`'s `tol`, `rtol`, `max_iter`, `method`, `smoothing`,
            `history` and `progress`. Settings of Moreau, SCS, Clarabel and diffcp are taken too.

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
        if solver is not None and solver not in _REPLACED_SOLVERS:
            raise ValueError(f"solver={solver!r} cannot be honoured: spinjax is the solver here")
        duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
        _check_leaves("parameters", parameters, problem.parameters(), cp.Parameter)
        _check_leaves("variables", variables, [*problem.variables(), *duals], cp.Variable)
        given = [parameter.id for parameter in parameters]
        if wrong := [p.name() for p in problem.parameters() if given.count(p.id) != 1]:
            raise ValueError(
                f"parameters must hold each of the problem's once, unlike {', '.join(wrong)}"
            )

        self._solver, self._translated = solver, Translator()
        self._options = self._translated(solver_args)
        if solver is not None:
            self._translated.ignore(f"solver={solver!r}")
        self._parameters = [_Slot(p.name(), p.shape, p.is_complex()) for p in parameters]
        self._variables = [variable.id for variable in variables]
        self._canonical = canonicalise(
            problem, parameters, gp, verbose=verbose, canon_backend=canon_backend
        )

    @functools.cached_property
    def _reduction(self) -> presolve.Reduction:
        program = self._canonical.program
        return presolve.reduce(program, program.q.is_constant & (program.q.offset < 0))

    @functools.cached_property
    def _run(self) -> Any:
        return jax.jit(self._batch, static_argnames=("fixed", "dtype", "masked"))

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": stored.FORMAT,
            "solver": self._solver,
            "options": stored.plain_options(self._options),
            "ignored": sorted(self._translated.warned),
            "parameters": [tuple(slot) for slot in self._parameters],
            "variables": self._variables,
            "canonical": stored.plain_canonical(self._canonical),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:  # format 3 has the attributes themselves
            vars(self).update(state, _translated=Translator(state["_translated"]._warned))
            return
        if state["format"] > stored.FORMAT:
            raise ValueError(
                f"this layer was pickled in format {state['format']}, and this version of spinjax"
                f" opens formats up to {stored.FORMAT}: upgrade it"
            )
        self._solver, self._translated = state["solver"], Translator(state["ignored"])
        self._options = stored.options_from(state["options"])
        self._parameters = [_Slot(*slot) for slot in state["parameters"]]
        self._variables = state["variables"]
        self._canonical = stored.canonical_from(state["canonical"])

    def __call__(
        self, *params: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Array, ...]:
        """The variables, for a value of each parameter. Any of those may have a leading batch axis.

        A member that does not end `SOLVED` is NaN, and has zero derivative.
        """
        if warm_start and self._solver in (None, "MOREAU"):  # as cvxpylayers takes it
            self._translated.ignore("warm_start=True")
        elif warm_start:
            raise ValueError(
                "warm_start=True cannot be honoured, since a JAX function keeps no state: use"
                " layer.solve(..., init=earlier)"
            )
        return self._call(params, None, self._translated(solver_args), masked=True)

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
        chosen = self._translated(solver_args) | self._translated(options)
        return self._call(params, init, chosen, masked=False)

    def _call(
        self, params: Any, init: LayerSolution | None, options: dict[str, Any], masked: bool
    ) -> Any:
        if len(params) != len(self._parameters):
            names = ", ".join(slot.name for slot in self._parameters)
            raise ValueError(
                f"the layer has {len(self._parameters)} parameters ({names}), but was given"
                f" {len(params)}"
            )
        named = zip(self._parameters, params, strict=True)
        labels.warn_if_reordered(labels.all_axes({f"parameter {s.name}": p for s, p in named}))
        values, sizes = [], {}
        for (name, shape, is_complex), param in zip(self._parameters, params, strict=True):
            value = jnp.asarray(param) if is_complex else real_array(f"parameter {name}", param)
            values.append(value)
            if shape not in (value.shape, value.shape[1:]):
                raise ValueError(
                    f"parameter {name} must have shape {shape}, or that after a batch axis, but"
                    f" has shape {value.shape}"
                )
            if value.shape != shape:
                sizes[name] = value.shape[0]
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the batched parameters must have one batch size, but have {sizes}")
        # Plain numbers stay concrete, so that `solve_qp` can check them.
        options = self._options | options
        traced = {k: v for k, v in options.items() if isinstance(v, Array | np.ndarray)}
        fixed = tuple((k, v) for k, v in options.items() if k not in traced)
        dtype = working_dtype(
            value.real if slot.is_complex else param
            for slot, param, value in zip(self._parameters, params, values, strict=True)
        )
        return self._run(values, init, traced, fixed=fixed, dtype=dtype, masked=masked)

    def _batch(
        self,
        values: Any,
        init: LayerSolution | None,
        traced: Any,
        fixed: Any,
        dtype: np.dtype,
        masked: bool,
    ) -> Any:
        def member(values: list[Array], init: LayerSolution | None) -> Any:
            found = self._member(values, dtype, dict(fixed) | traced, init)
            if not masked:
                return found
            return tuple(jnp.where(found.success, value, jnp.nan) for value in found.variables)

        axes = [
            None if value.shape == slot.shape else 0
            for value, slot in zip(values, self._parameters, strict=True)
        ]
        init_axis = 0 if init is not None and init.status.ndim else None
        with meshes.assumed(values):
            return (jax.vmap(member, (axes, init_axis)) if 0 in axes else member)(values, init)

    def _start(self, init: LayerSolution, instance: Instance, dtype: np.dtype) -> Solution:
        """`init.solution`, unless another version of spinjax or CVXPY reduced the model otherwise.

        The start is then made of the variables and duals, which are the model's own.
        """
        if instance.posed.fits(init.solution):
            return init.solution
        _, program, _, logarithmic, primal, dual = self._canonical
        by_id = {key: gather for own in dual for key, gather in own.items()}
        gathers = [(primal | by_id)[key] for key in self._variables] + list(by_id.values())
        given = jax.tree.leaves((init.variables, init.duals))
        found, needed = list(map(np.shape, given)), [gather.places.shape for gather in gathers]
        if found != needed:
            raise ValueError(
                f"init has variables and duals of shapes {found}, but this layer's have {needed}"
            )
        x, duals = (
            jnp.zeros(size, dtype) for size in (program.q.size, program.b.size + program.h.size)
        )
        for key, gather, value in zip([*self._variables, *by_id], gathers, given, strict=True):
            if key in primal:
                x = gather.written(x, jnp.log(value) if logarithmic else value)
            else:
                duals = gather.written(duals, value)
        return instance.start(x, duals, init.status)

    def _member(
        self,
        values: list[Array],
        dtype: np.dtype,
        options: dict[str, Any],
        init: LayerSolution | None,
    ) -> LayerSolution:
        derived, program, sign, logarithmic, primal, dual = self._canonical
        flat = [
            meshes.gathered(jnp.asarray(part, dtype)).ravel()
            for value, slot in zip(values, self._parameters, strict=True)
            for part in ((value.real, value.imag) if slot.is_complex else (value,))
        ]
        for name, arguments, settings in derived:
            own = [jnp.asarray(table(flat, dtype)).reshape(shape) for table, shape in arguments]
            flat.append(atoms.evaluated(name, own, settings))
        instance = Instance(program, self._reduction, flat, dtype)
        start = None if init is None else self._start(init, instance, dtype)
        x, multipliers, objective, solution = instance.solve(
            resolved(options | {"init": start}, dtype)
        )

        restored = jnp.exp if logarithmic else lambda value: value
        duals = [{key: gather(multipliers) for key, gather in own.items()} for own in dual]
        by_id = {key: value for own in duals for key, value in own.items()}
        variables = tuple(
            restored(primal[key](x)) if key in primal else by_id[key] for key in self._variables
        )
        parts = (tuple(own.values()) for own in duals)
        shown = tuple(own[0] if len(own) == 1 else own for own in parts)
        return LayerSolution(variables, shown, restored(sign * objective), solution)


# A pickle then names nothing private.
CvxpyLayer.__module__ = LayerSolution.__module__ = "spinjax.cvxpy"
export.register(LayerSolution, "spinjax.cvxpy.LayerSolution")
