"""Changes to the data that let the oracles find a solution, which is still checked on the user's.

Rows and cones that conflict by less than the tolerance are shifted until they agree. And a
prohibitive cost, which only keeps its variable on a bound, is capped: it would set the scale of
every step and leak into the multipliers, whose rounding would then drown the costs that decide the
solution.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import by_precision, epsilon, largest, reductions
from spinjax._src.model.canonical import BOX, Problem, replaced
from spinjax._src.model.geometry import Geometry
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.residuals import Candidate

# A cap is this many times the largest cost of a variable that is off its bounds, and rises by this
# factor whenever it proves too low.
_HEADROOM = 16.0
# In natural units, a variable this close to a bound is on it.
_ON_A_BOUND = 1e-9, 1e-4


def worthwhile_share(like: Array) -> float:
    """A new run must bring the largest cost down to this share, a quarter of the digits."""
    return epsilon(like) ** 0.25


def _quadratic(problem: Problem) -> Quadratic:
    assert isinstance(problem.objective, Quadratic)
    return problem.objective


def _cheaper_bound(problem: Problem, q: Array, x: Array, geometry: Geometry) -> tuple[Array, Array]:
    """The bound that each cost pushes its variable towards, and whether x is on it."""
    assert problem.box is not None
    bound = jnp.where(q > 0, *problem.box.hard)
    return bound, jnp.abs(x - bound) <= by_precision(x, *_ON_A_BOUND) * geometry.scaling.x


class CappedCosts(NamedTuple):
    """The linear term of a QP with a box, with |qᵢ| ≤ cap / (the unit of xᵢ) on active bounds."""

    q: Array
    cap: Array  # in units of the objective
    least_cap: Array  # above every cap that has let a variable leave its bound

    @classmethod
    def none(cls, q: Array) -> "CappedCosts":
        return cls(q, jnp.full_like(q[0], jnp.inf), jnp.zeros_like(q[0]))

    def undone(self, problem: Problem, found: Candidate, geometry: Geometry) -> Candidate:
        """The candidate for the user's problem: the bounds' multipliers take what was capped."""
        excess = _quadratic(problem).q - self.q
        # At such a price, even a rounding error's distance from the bound would show.
        bound, is_active = _cheaper_bound(problem, excess, found.x, geometry)
        x = jnp.where(is_active & (excess != 0), bound, found.x)
        multipliers = replaced(found.multipliers, BOX, found.multipliers[BOX] - excess)
        return Candidate(x, multipliers, found.anchor)

    def keeps_the_cost_of(self, problem: Problem, ray: Array) -> Array:
        return largest((_quadratic(problem).q - self.q) * ray) == 0

    def revised(
        self, problem: Problem, x: Array, geometry: Geometry
    ) -> tuple["CappedCosts", Array]:
        """The caps that suit x, and whether they are worth a new run."""
        assert problem.box is not None
        q, scaling = _quadratic(problem).q, geometry.scaling
        _, is_active = _cheaper_bound(problem, q, x, geometry)
        other_terms = geometry.magnitudes.hessian.apply(jnp.abs(x))
        other_terms += 0 if problem.box.soft is None else problem.box.soft.weight
        largest_paid, largest_cost, released = reductions(
            peaks=[
                (jnp.where(is_active, 0, jnp.abs(q)) + other_terms) * scaling.x,
                self.q * scaling.x,
                jnp.where(is_active, 0, q - self.q),
            ]
        )
        least = jnp.where(released > 0, _HEADROOM * self.cap, self.least_cap)
        cap = jnp.maximum(_HEADROOM * jnp.maximum(largest_paid, scaling.least), least)
        capped = jnp.where(is_active, jnp.clip(q, -cap / scaling.x, cap / scaling.x), q)
        is_much_lower = cap < worthwhile_share(q) * jnp.minimum(largest_cost, self.cap)
        return CappedCosts(capped, cap, least), (released > 0) | is_much_lower


class Perturbation(NamedTuple):
    shift: Array  # see `Problem.shifted`
    costs: CappedCosts | None  # only a QP with a box has them
    locality: Array  # below 1, a run measures its units near the last iterate, and begins there

    def for_a_bounded_objective(self, has_ray: Array) -> "Perturbation":
        """As in `Quadratic.bounded_if`."""
        if self.costs is None:
            return self
        return self._replace(costs=self.costs._replace(q=jnp.where(has_ray, 0, self.costs.q)))

    def capped(self, problem: Problem) -> Problem:
        if self.costs is None:
            return problem
        return replace(problem, objective=replace(_quadratic(problem), q=self.costs.q))
