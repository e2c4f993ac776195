"""Puts a subproblem into natural units for its oracle, and the answer back into the user's.

The units are rounded to powers of two, so neither way has a rounding error, except in a cone.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.linalg.operators import Scaled
from spinjax._src.linalg.vectors import by_precision, positive_or, power_of_two, reductions
from spinjax._src.model.canonical import ROWS, PerBlock, replaced
from spinjax._src.model.certificates import Guess
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.scaling import Scaling
from spinjax._src.oracles.protocol import Answer
from spinjax._src.oracles.subproblem import Iterate, Metric, Subproblem
from spinjax._src.solver.setting import Setting
from spinjax._src.tracing.kernels import together

# By which an iterate may change the data's units, in float64 and float32.
_MOST_FACTOR = 1e18, 1e8
# Less than this is no reason to. A larger unit of x would hide a slight conflict of rows.
_LEAST_FACTOR = 1e4


class Units(NamedTuple):
    x: Array
    slack: PerBlock
    cost: Array

    @classmethod
    def of(cls, setting: Setting, scaling: Scaling) -> "Units":
        problem, (x, slack, cost, *_) = setting.problem, scaling
        if problem.box is not None and not setting.plan.oracle.traits.has_path:
            # Narrow bounds make some variables small, and with them their rows. In such units a
            # path's certificate would have entries of too many sizes.
            terms = positive_or(setting.geometry.magnitudes.C.apply(x), jnp.inf)
            slack = replaced(slack, ROWS, jnp.minimum(slack[ROWS], terms))
        own = zip(problem.blocks, slack, strict=True)
        slack = tuple(u if isinstance(term, Cones) else power_of_two(u) for (_, term), u in own)
        return together(cls(power_of_two(x), slack, power_of_two(cost)))

    def resized(self, setting: Setting, found: Candidate, gradient: Array) -> "Units":
        """With one factor for points and one for multipliers, that give `found` a size of 1."""
        locality, z = setting.geometry.scaling.locality, self._multipliers(found.multipliers, 1)
        costs = jnp.maximum(jnp.abs(gradient), locality * jnp.abs(setting.geometry.linear))
        dual = jnp.concatenate([*z, costs * (self.x / self.cost)])
        most = by_precision(dual, *_MOST_FACTOR)
        sizes = jnp.stack(reductions(peaks=[locality * found.x / self.x, dual]))
        sizes = power_of_two(jnp.clip(positive_or(sizes, 1), 1 / most, most))
        primal, dual = jnp.where(jnp.maximum(sizes, 1 / sizes) > _LEAST_FACTOR, sizes, 1)
        slack = tuple(primal * unit for unit in self.slack)
        return Units(primal * self.x, slack, primal * dual * self.cost)

    def _multipliers(self, z: PerBlock, power: int) -> PerBlock:
        """In natural units for the power 1, and back in the user's for -1."""
        return tuple(own * (u / self.cost) ** power for own, u in zip(z, self.slack, strict=True))

    def subproblem(self, setting: Setting, y: Iterate, start: Candidate) -> Subproblem:
        """With no proximal weight."""
        (x, slack, cost), form, problem = self, setting.form, setting.problem
        (curvature, linear, scaling, magnitudes), unit = setting.geometry, form.pack(slack)
        scaled, shift = form.in_units(x, unit, cost), curvature.shift * (x / cost) * x
        whitening = curvature.whitening
        return Subproblem(
            form=replace(scaled, pieces=together(scaled.pieces)),
            metric=Metric(curvature.bound.scaled(x / cost, x), shift),
            shift=shift,
            proximal_weight=jnp.zeros_like(cost),
            y=Iterate(y.x / x, y.slack / unit[: len(y.slack)], y.gradient * (x / cost)),
            start=Candidate(
                start.x / x,
                self._multipliers(start.multipliers, 1),
                start.anchor / unit[form.separable :],
            ),
            linear=linear * (x / cost) if setting.has_exact_model else None,
            whitening=None if whitening is None else whitening * (jnp.sqrt(cost) / x)[None],
            magnitudes=Scaled(magnitudes.C, 1 / slack[ROWS], x),
            amplification=setting.geometry.amplification,
            locality=scaling.locality,
            accuracy=setting.accuracy,
            extent=problem.extent,
            elimination=problem.pattern or setting.plan.elimination,
        )

    def metric(self, setting: Setting, scaled: Metric) -> Metric:
        return Metric(
            setting.geometry.curvature.bound, scaled.ridge * (self.cost / self.x) / self.x
        )

    def answer(self, setting: Setting, scaled: Answer) -> Answer:
        (x, z, anchor), unit = scaled.candidate, setting.form.pack(self.slack)
        anchor, unit = anchor * unit[setting.form.separable :], unit[: len(scaled.slack)]

        def guess(step: Array, change: PerBlock) -> Guess:
            ray, z, slacks = scaled.guess(step / self.x, self._multipliers(change, 1))
            slacks = tuple(map(jnp.multiply, slacks, setting.problem.of_cones(self.slack)))
            return Guess(ray * self.x, self._multipliers(z, -1), slacks)

        return scaled._replace(
            candidate=Candidate(x * self.x, self._multipliers(z, -1), anchor),
            slack=scaled.slack * unit,
            sigma=scaled.sigma * (self.cost / unit) / unit,
            guess=guess,
        )
