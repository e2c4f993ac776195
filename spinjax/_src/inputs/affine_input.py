"""Splits an affine function f into its linear part and its value at zero: f(x) = F x + g.

F is the derivative of f, since f(x) - f(0) would lose a small F x beside a large g.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import partial_eval

from spinjax._src.inputs.arrays import Reader, has_transpose, is_concrete, on_the_host
from spinjax._src.linalg.vectors import largest, probes
from spinjax._src.tracing import meshes
from spinjax._src.tracing.closure import Closure, full_precision
from spinjax._src.tracing.fingerprint import bare

# A function that misses its own linear part by this share of its size is not affine.
_NOT_AFFINE = 1e-2


@jax.jit
def _offset(function: Closure, zero: Array) -> tuple[Array, Array]:
    """g, or NaN if it is not finite or a probe shows that f is not affine; and the probe's test."""
    probe = zero + probes(1, zero)[0]
    offset, linear = jax.jvp(function, (zero,), (probe,))
    miss = largest(function(probe) - offset - linear)
    is_affine = ~(miss > _NOT_AFFINE * largest(offset, linear))
    return jnp.where(is_affine & jnp.isfinite(offset), offset, jnp.nan), is_affine


def split(
    reader: Reader, name: str, function: Closure, n: int, requirement: str
) -> tuple[Callable[[Array], Array], Any]:
    """F as a function, and g. `requirement` begins the error if f is not affine.

    Where only traced values can show that, g is NaN.
    """

    def derivative(x: Array, u: Array) -> Array:
        return jax.jvp(function, (x,), (u,))[1]

    def refusal(cause: str) -> ValueError:
        return ValueError(
            f"{requirement}, but {cause}. State a nonlinear constraint as"
            " constraints=[spinjax.NonlinearConstraint(fun, lb, ub)]."
        )

    zero = meshes.vary(jnp.zeros(n, reader.dtype))
    _, (reads_x, _) = partial_eval.dce_jaxpr(bare(jax.make_jaxpr(derivative)(zero, zero)), [True])
    # A custom rule may read x for nothing. What JAX can transpose is affine all the same.
    if reads_x and not has_transpose(function, zero):
        raise refusal("its derivative depends on x")
    with full_precision():
        offset, is_affine = map(on_the_host, _offset(function, zero))
    if is_concrete(is_affine) and not np.all(is_affine):
        raise refusal("it has a step, or a part without a derivative")
    reader.note(f"{name}(0)", offset)
    return (lambda u: derivative(jnp.zeros_like(u), u)), offset
