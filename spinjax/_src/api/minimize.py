"""Any smooth convex objective."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from spinjax._src.api import pipeline
from spinjax._src.api.keywords import advising
from spinjax._src.api.options import Options
from spinjax._src.inputs import function_input, tree_input
from spinjax._src.inputs.arrays import Reader, is_number_list, working_dtype
from spinjax._src.inputs.terms import Terms
from spinjax._src.method import SpinAPG
from spinjax._src.model.objective import Smooth
from spinjax._src.solution import Solution
from spinjax._src.tracing import meshes
from spinjax._src.tracing.closure import close
from spinjax._src.tracing.frames import allowing_transfers


@advising
@allowing_transfers
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    h_lower: Any = None,
    lb: Any = None,
    ub: Any = None,
    l1: Any = None,
    penalty: Any = None,
    cones: Any = None,
    constraints: Any = None,
    local: bool = False,
    lipschitz: float | Array | None = None,
    tol: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iter: int | Array | None = None,
    init: Any = None,
    method: SpinAPG | None = None,
    smoothing: float | Array | None = None,
    elastic: Any = None,
    history: bool | int = False,
    progress: bool | int = False,
) -> Solution:
    """Minimises a smooth function under linear, conic and nonlinear constraints.

        minimise    fun(x, *args) + Σ l1ᵢ·|xᵢ| + penalty(x)
        subject to  A x = b,   h_lower ≤ G x ≤ h,   lb ≤ x ≤ ub,   F x + g in each cone,
                    and each of `constraints`

    The solution is differentiable in `args`, in the arrays that `fun` closes over, and in the
    constraints and weights. The keywords not listed here are those of `solve_qp`.

    Args:
        fun: A JAX function that returns a scalar, twice differentiable where it is finite. It
            must be convex, unless there are `constraints` or `local` is true. Iterates may be
            infeasible: outside its domain it must return NaN or infinity.
            If the solution may be at the edge of that domain, give the edge as `lb` or `ub`.
        x0: An array or a pytree of arrays. `Solution.x` has its structure. So has the argument of
            each of `constraints`. A, G, `cones`, `penalty` and `z_box` refer to the vector that
            `ravel_pytree` makes of it, in which a dictionary's keys are sorted.
        lb: In the structure of `x0`, where a leaf may be a scalar, or None for no bound; or one
            scalar for all; or flat, in the order of `ravel_pytree`.
        ub: The same.
        l1: The same.
        args: Further arguments of `fun`.
        lipschitz: A Lipschitz constant of the gradient, if one is known. The diagonal metric
            then starts from it instead of estimating curvature. The dense metric needs none.

    >>> def entropy(p):
    ...     return jnp.sum(p * jnp.log(p))
    >>> spinjax.minimize(entropy, jnp.ones(4), A=jnp.ones(4), b=1.0, lb=0.0).x.round(3).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, got {type(fun).__name__}")
    args = args if isinstance(args, tuple) else (args,)
    terms = Terms(A, b, G, h, h_lower, lb, ub, l1, elastic, penalty, cones, constraints)
    terms.warn_if_misaligned(**({"x0": x0} if getattr(x0, "ndim", 0) == 1 else {}))
    leaves = jax.tree.leaves(x0, is_leaf=is_number_list)
    reader = Reader("minimize", working_dtype([*leaves, *jax.tree.leaves(args), *terms.arrays()]))
    start, unravel = ravel_pytree(tree_input.arrays(reader, "x0", x0))

    def value(x: Array) -> Array:
        return function_input.as_scalar(reader, "fun", fun(unravel(x), *args))

    shape = jax.ShapeDtypeStruct(start.shape, reader.dtype)
    function, _ = close(value, shape, name="fun")
    with meshes.assumed(function):
        objective = Smooth(function, close(jax.grad(value), shape, name="fun")[0])
    terms = tree_input.raveled(reader, terms, x0)
    terms = terms._replace(constraints=function_input.composed(constraints, unravel))
    options = Options(
        tol, rtol, max_iter, init, method, smoothing, history, progress, lipschitz, local
    )
    because = f"x0 ravels to shape {start.shape}"
    return pipeline.solve(reader, objective, start, terms, options, because, unravel)
