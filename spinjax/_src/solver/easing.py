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
from spinjax._src.problem.canonical import BOX, Problem, replaced
from spinjax._src.problem.geometry import Geometry
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.residuals import Candidate

# A cap is this many times the largest cost of a variable that is off its bounds, and rises by this
# factor whenever it proves too low.
_HEADROOM = 16.0
# In natural units, a variable this close to a bound is on it.
_ON_A_BOUND = 1e-9, 1e-4


def worthwhile_share(like: Array) -> float:
    """A new start must bring the largest cost down to this share, a quarter of the digits."""
    return epsilon(like) ** 0.25


def _wanted_bound(problem: Problem, q: Array, x: Array, geometry: Geometry) -> tuple[Array, Array]:
    """The bound that each cost pushes its variable towards, and whether x is on it."""
    assert problem.box is not None
    bound = jnp.where(q > 0, *problem.box.hard)
    return bound, jnp.abs(x - bound) <= by_precision(x, *_ON_A_BOUND) * geometry.scaling.x


class Easing(NamedTuple):
    shift: Array  # see `Problem.shifted`
    q: Array  # with its caps; empty unless the problem is a QP with a box
    cap: Array  # in units of the objective
    least_cap: Array

    @classmethod
    def none(cls, problem: Problem) -> "Easing":
        (x, zeros), objective = problem.zeros(), problem.objective
        q = objective.q if isinstance(objective, Quadratic) and problem.box is not None else x[:0]
        return cls(problem.of_rows_and_cones(zeros), q, jnp.full_like(x[0], jnp.inf), x[0])

    def capped(self, problem: Problem) -> Problem:
        if not self.q.size:
            return problem
        assert isinstance(problem.objective, Quadratic)
        return replace(problem, objective=replace(problem.objective, q=self.q))

    def _excess(self, problem: Problem) -> Array:
        assert isinstance(problem.objective, Quadratic)
        return problem.objective.q - self.q

    def undone(
        self, problem: Problem, found: Candidate, gradient: Array, geometry: Geometry
    ) -> tuple[Candidate, Array]:
        """A candidate and its gradient for the user's problem: the bounds bear what was capped."""
        if not self.q.size:
            return found, gradient
        excess = self._excess(problem)
        # At such a price, even a rounding error's distance from the bound would show.
        bound, held = _wanted_bound(problem, excess, found.x, geometry)
        x = jnp.where(held & (excess != 0), bound, found.x)
        multipliers = replaced(found.multipliers, BOX, found.multipliers[BOX] - excess)
        return Candidate(x, multipliers, found.anchor), problem.objective.gradient(x)

    def keeps_the_cost_of(self, problem: Problem, ray: Array) -> Array:
        return largest(self._excess(problem) * ray) == 0 if self.q.size else jnp.array(True)

    def recapped(self, problem: Problem, x: Array, geometry: Geometry) -> tuple["Easing", Array]:
        """The caps that suit x, and whether they are worth a new start."""
        if not self.q.size or problem.has_barrier:
            return self, jnp.array(False)
        assert isinstance(problem.objective, Quadratic) and problem.box is not None
        q, scaling = problem.objective.q, geometry.scaling
        _, held = _wanted_bound(problem, q, x, geometry)
        rest = geometry.magnitudes.hessian.apply(jnp.abs(x))
        rest += 0 if problem.box.soft is None else problem.box.soft.weight
        working, dearest, escaped = reductions(
            peaks=[
                (jnp.where(held, 0, jnp.abs(q)) + rest) * scaling.x,
                self.q * scaling.x,
                jnp.where(held, 0, q - self.q),
            ]
        )
        least = jnp.where(escaped > 0, _HEADROOM * self.cap, self.least_cap)
        cap = jnp.maximum(_HEADROOM * jnp.maximum(working, scaling.least), least)
        capped = jnp.where(held, jnp.clip(q, -cap / scaling.x, cap / scaling.x), q)
        lower_enough = cap < worthwhile_share(q) * jnp.minimum(dearest, self.cap)
        return Easing(self.shift, capped, cap, least), (escaped > 0) | lower_enough
