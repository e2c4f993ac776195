"""The best candidate of a solve, and whether the present run still makes progress."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.model.optimality import Report
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.scaling import Scaling
from spinjax._src.tracing.kernels import together
from spinjax._src.tracing.trees import count, select

# A measure must fall to this share of its least value for an iteration to count as progress.
_SUFFICIENT_REDUCTION = 0.9


class Incumbent(NamedTuple):
    """A candidate with its KKT check. The solve returns the one of least merit in all its runs."""

    candidate: Candidate
    report: Report
    scaling: Scaling | None  # in which it was checked, if that changes from one to the next


class Measures(NamedTuple):
    """Progress is a fall in any of these, since each can stand still on the way to a solution."""

    merit: Array  # not far from a solution, where the tolerances shrink with the residuals
    residual: Array  # not where f has no curvature
    value: Array


class Progress(NamedTuple):
    least: Measures  # as they were at the last progress
    iteration: Array  # of the last progress
    has_incumbent: Array  # whether the incumbent is from this run

    @classmethod
    def none(cls, infinity: Array) -> "Progress":
        return cls(Measures(infinity, infinity, infinity), count(), jnp.array(False))

    def noted_if(self, condition: Array, iteration: Array) -> "Progress":
        """With progress of a kind that the measures do not show."""
        return self._replace(iteration=jnp.where(condition, iteration, self.iteration))


def _recorded(progress: Progress, new: Incumbent, iteration: Array) -> Progress:
    least, report = progress.least, new.report
    found = Measures(
        merit=report.merit,
        residual=jnp.maximum(report.primal, report.dual),
        value=report.value,
    )
    needed = jax.tree.map(lambda measure: _SUFFICIENT_REDUCTION * measure, least)
    needed = needed._replace(value=least.value - report.doubt)
    advanced = jax.tree.reduce(jnp.logical_or, jax.tree.map(jnp.less, found, needed))
    lowered = progress._replace(least=jax.tree.map(jnp.fmin, found, least), iteration=iteration)
    return select(advanced, lowered, progress)


def updated(
    old: Incumbent, new: Incumbent, progress: Progress, iteration: Array
) -> tuple[Incumbent, Progress]:
    """The better of two candidates, and the run's progress with the new one.

    A solution gives way to a feasible point of lower value, which refutes it. A solution of an
    earlier run gives way to any of this one, which was begun to make it more exact.
    """
    refutes = new.report.value + new.report.doubt < old.report.value - old.report.doubt
    replaces = jnp.where(progress.has_incumbent, refutes & old.report.solved, new.report.solved)
    is_better = (new.report.merit <= old.report.merit) | replaces
    progress = _recorded(progress, new, iteration)
    progress = progress._replace(has_incumbent=progress.has_incumbent | is_better)
    report = select(is_better, new.report, old.report)
    is_better, report, progress = together((is_better, report, progress))
    scaling = old.scaling and select(is_better, new.scaling, old.scaling)
    return Incumbent(select(is_better, new.candidate, old.candidate), report, scaling), progress
