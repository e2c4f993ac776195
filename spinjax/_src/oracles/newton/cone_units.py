"""Gives an oracle that works in the user's units the cones in theirs, where it can project."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.model.canonical import PerBlock
from spinjax._src.model.certificates import Guess
from spinjax._src.model.residuals import Candidate
from spinjax._src.oracles.protocol import Answer, Iterate, Setting


def answer(
    solve: Callable[[Setting, Iterate, Candidate], Answer],
    setting: Setting,
    y: Iterate,
    start: Candidate,
) -> Answer:
    """`solve` sees s/unit and unit·z in the place of each cone's s and z."""
    scaling = setting.geometry.scaling
    units = setting.problem.cone_units(scaling.slack)
    problem, unit = setting.problem.with_cones_in_units(units), setting.form.pack(units)
    scaling = scaling._replace(slack=tuple(map(jnp.divide, scaling.slack, units)))
    setting = setting._replace(problem=problem, geometry=setting.geometry._replace(scaling=scaling))

    def times_units(multipliers: PerBlock, power: int) -> PerBlock:
        return tuple(z * u**power for z, u in zip(multipliers, units, strict=True))

    def guess(step: Array, change: PerBlock) -> Guess:
        """Projects F·step on the cones, and the change of z on the polar cones."""
        multipliers, slacks = list(times_units(change, 1)), []
        for place, (F, term) in enumerate(problem.cones, len(problem.separable)):
            both = jnp.stack([term.by_cone(F.apply(step)), term.by_cone(multipliers[place])])
            point, excess, *_ = lax.map(functools.partial(term.projection, barrier=None), both)
            slacks.append(point[0].ravel() * units[place])
            multipliers[place] = excess[1].ravel()
        return Guess(step, times_units(tuple(multipliers), -1), tuple(slacks))

    start = start._replace(multipliers=times_units(start.multipliers, 1))
    found = solve(setting, y._replace(slack=y.slack / unit), start)
    x, multipliers, anchor = found.candidate
    return found._replace(
        candidate=Candidate(
            x, times_units(multipliers, -1), anchor * unit[setting.form.separable :]
        ),
        slack=found.slack * unit,
        sigma=found.sigma / unit / unit,
        guess=guess,
    )
