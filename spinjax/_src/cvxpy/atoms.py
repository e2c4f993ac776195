"""CVXPY's common atoms in JAX, for the terms of a model that hold no variable.

Each takes its arguments, and then its settings by name.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special


def _non_negative(x: Array) -> Array:
    return jnp.where(x < 0, jnp.nan, x)


def _power(x: Array, p: float, is_exact: bool = False) -> Array:
    """A negative x is in CVXPY's domain if p is 0, 1, 2, 4, 8, ...; if exact, any even p > 0."""
    if p != int(p):
        return x**p
    is_entire = p == 0 or (p > 0 and (int(p).bit_count() == 1 or (is_exact and p % 2 == 0)))
    return (x if is_entire else _non_negative(x)) ** int(p)


def _pnorm(x: Array, axis: Any, p: float) -> Array:
    """Its derivative at zero is zero."""
    total = jnp.sum((jnp.abs(x) if p >= 1 else _non_negative(x)) ** p, axis)
    return jnp.where(total == 0, 0, jnp.where(total == 0, 1, total) ** (1 / p))


def _across(combine: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *xs: combine(jnp.stack(jnp.broadcast_arrays(*xs)), axis=0)


def _elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *xs: function(*jnp.broadcast_arrays(*xs))


def _log_det(X: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(X))))


# By the name of its class.
ATOMS: dict[str, Callable[..., Array]] = {
    "abs": jnp.abs,
    "entr": special.entr,
    "exp": jnp.exp,
    "kl_div": _elementwise(special.kl_div),
    "log": jnp.log,
    "log1p": jnp.log1p,
    "log_det": _log_det,
    "log_sum_exp": special.logsumexp,
    "logistic": jax.nn.softplus,
    "max": jnp.max,
    "maximum": _across(jnp.max),
    "min": jnp.min,
    "minimum": _across(jnp.min),
    "norm1": lambda x, axis: jnp.sum(jnp.abs(x), axis),
    "norm_inf": lambda x, axis: jnp.max(jnp.abs(x), axis),
    "Pnorm": _pnorm,
    "Power": _power,
    "quad_over_lin": lambda x, y, axis: jnp.sum(x**2, axis) / jnp.where(y > 0, y, jnp.nan).sum(),
    "rel_entr": _elementwise(special.rel_entr),
}


def evaluated(name: str, arguments: list[Array], settings: dict[str, Any]) -> Array:
    """Flattened. Outside its domain it is NaN, which does not reach its arguments' derivatives."""
    fixed = jax.lax.stop_gradient(arguments)
    is_finite = jnp.isfinite(ATOMS[name](*fixed, **settings)).ravel()
    guarded = (jnp.where(is_finite.all(), *both) for both in zip(arguments, fixed, strict=True))
    # An infinite argument may stand for no bound. From finite ones, infinity means a pole.
    passed_on = jnp.stack([jnp.isinf(argument).any() for argument in fixed]).any()
    return jnp.where(is_finite | passed_on, ATOMS[name](*guarded, **settings).ravel(), jnp.nan)
