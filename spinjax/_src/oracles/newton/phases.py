"""The one Newton loop: each pass linearises, factors the KKT matrix, and steps.

    from     when                                                  to
    PATH     it meets its target, spends its steps or diverges     NEWTON
    NEWTON   it ends, and there may be no solution                 SUSPECT
    NEWTON   it ends otherwise                                     DONE
    SUSPECT  it has made its step into a guess at a certificate    CERTIFY
    CERTIFY  its last pass is done                                 DONE

A cold call begins in PATH, and a warm one in NEWTON. The phases differ in the weights and bases of
the rows, and in their right sides. So a CPU's program holds one factorisation and one projection.

A GPU would wait for the host at each branch between phases. So a batch in lock step first takes the
path, and then the plain Newton steps, each in a loop whose `Work` is known when it is traced.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.bases import Basis
from spinjax._src.linalg.sparse_saddle import Sparsely
from spinjax._src.linalg.vectors import by_precision
from spinjax._src.model import kkt
from spinjax._src.oracles.newton import central_path, inverse_iteration, semismooth
from spinjax._src.oracles.newton.central_path import Constraints
from spinjax._src.oracles.newton.embedding import Linearised
from spinjax._src.oracles.newton.model import Model, Request
from spinjax._src.oracles.protocol import Orders, Plan
from spinjax._src.tracing.loops import computed_if, loop, updated_if, when
from spinjax._src.tracing.trees import count, select

PATH, NEWTON, SUSPECT, CERTIFY, DONE = range(5)

# Path steps between two looks at the KKT conditions and the certificates.
_PATH_STEPS = 15
# When κ has grown this many times, it is time to look for a certificate.
_DIVERGED = 1e4
# Newton's steps from the path, from any other start, and on cones.
_COLD_STEPS, _WARM_STEPS, _CURVED_STEPS = 4, 7, 10
# A sparse factor's rows are only good to 1/jitter. Inverse iteration must do better or diverge, and
# so must a path with cones, since Newton's steps may never take over from it.
_SPARSE_JITTER = 16.0


class Settings(NamedTuple):
    is_cold: Array
    path_target: Array
    orders: Orders
    goal: Array | None  # with cones, the error to go on to
    always_finish: Array  # whether Newton's steps are tried from a path that has not arrived
    krylov: Array  # whether they are solved to working precision
    plan: Plan


class State(NamedTuple):
    phase: Array
    x: Array  # the present phase's point
    z: Array
    path: central_path.Point
    newton: semismooth.Iterate
    y_slack: Array
    search: inverse_iteration.Search
    ray_slack: Array  # a point of the cones near Kx, after CERTIFY
    newton_steps: Array


class Work(NamedTuple):
    """What a pass has to do. A flag in NumPy leaves the other case out of the program."""

    on_path: Any
    certifying: Any
    by_krylov: Any


class _Face(NamedTuple):
    """The linearisation of prox_g, for NEWTON and CERTIFY."""

    s: Array
    z: Array  # a subgradient at s
    rows: tuple[Array, Array]  # a and b of the KKT system
    share_of_dz: Array  # that goes to z, and not to the slack's proximal term
    is_free: Array
    bases: tuple[Basis, ...]


class _Linearisation(NamedTuple):
    cones: list[Any]  # on the path
    face: _Face  # off it
    image: Array  # Kx
    dual_residual: Array

    @property
    def residuals(self) -> tuple[Array, Array]:
        return self.face.s - self.image, self.dual_residual


def _face(model: Model, state: State, image: Array, certifying: Array) -> _Face:
    form = inverse_iteration.receded(model.form, certifying)
    k = jnp.where(certifying, 1, semismooth.stiffness(model.form, image, state.z))
    v = image + state.z / k
    found = form.resolved(v, 1 / k, state.search.signed_margin)
    is_used = inverse_iteration.is_used(form, state.search, v, found.slope)
    slope = jnp.where(certifying, 1 - is_used.astype(v.dtype), found.slope)
    own, proximal = k * (1 - slope), jnp.where(certifying, 0, model.proximal_weight) * slope
    total = own + proximal + slope
    return _Face(
        s=found.point,
        z=semismooth.subgradient(form, found, k, state.z),
        rows=((own + proximal) / total, slope / total),
        share_of_dz=jnp.where(certifying, 1, own / (own + proximal)),
        is_free=found.slope[: form.separable] != 0,
        bases=found.bases,
    )


class _Passes(NamedTuple):
    """What all passes of one call share."""

    model: Model
    constraints: Constraints
    settings: Settings
    start: tuple[Array, Array]  # x and z of the outer iteration before
    last_path_step: Array
    largest_kappa: Array

    def follows(self, path: central_path.Point) -> Array:
        """Whether PATH goes on."""
        is_open = (path.error > self.settings.path_target) & (path.steps < self.last_path_step)
        return is_open & (path.kappa < self.largest_kappa) & ~path.numerical_error

    def work(self, state: State) -> Work:
        on_path = np.False_ if self.settings.plan.lock_step else state.phase == PATH
        return Work(on_path, state.phase == CERTIFY, self.settings.krylov)

    def advance(self, state: State) -> State:
        """A pass of any phase."""
        state = updated_if(state.phase == SUSPECT, lambda: self.certifying(state), state)
        work, phase = self.work(state), state.phase
        state, at = self.linearised(work, state)
        state = updated_if(~work.on_path, lambda: self.judged(work, state, at), state)
        goes_on = (state.phase == phase) & (phase != DONE)
        return updated_if(goes_on, lambda: self.stepped(work, state, at), state)

    def in_lock_step(self, state: State) -> State:
        """Takes the path and then plain Newton steps, and leaves the rare phases to `advance`."""
        path, plain = Work(np.True_, np.False_, np.False_), Work(*[np.False_] * 3)

        def judged(state: State) -> tuple[State, _Linearisation]:
            state, at = self.linearised(plain, state)
            return self.judged(plain, state, at), at

        state = loop(
            lambda state: state.phase == PATH,
            lambda state: self.stepped(path, *self.linearised(path, state)),
            state,
        )
        is_plain = ~self.settings.krylov
        end, _ = loop(
            lambda pair: (pair[0].phase == NEWTON) & is_plain,
            lambda pair: judged(self.stepped(plain, *pair)),
            judged(state),
        )
        return select(is_plain, end, state)

    def linearised(self, work: Work, state: State) -> tuple[State, _Linearisation]:
        model, form, path = self.model, self.model.form, state.path
        image = form.apply(state.x)
        own = list(
            zip(self.constraints.cones, form.by_term(image)[1:], path.pairs[1:], strict=True)
        )
        cones = computed_if(work.on_path, lambda: [part.linearised(v, s) for part, v, s in own])
        face = computed_if(~work.on_path, lambda: _face(model, state, image, work.certifying))
        y = jnp.where(model.y_follows_path, path.x, model.y)
        y_slack = jnp.where(model.y_follows_path & (state.newton_steps == 0), image, state.y_slack)
        z = jnp.where(work.on_path, state.z, face.z + model.proximal_weight * (face.s - y_slack))
        dual_residual = model.hessian.apply(state.x - model.origin) + model.gradient
        dual_residual += model.ridge * (state.x - y) + form.adjoint(z)
        return state._replace(y_slack=y_slack), _Linearisation(cones, face, image, dual_residual)

    def stepped(self, work: Work, state: State, at: _Linearisation) -> State:
        form, path, on_path = self.model.form, state.path, work.on_path
        first = form.by_term(at.image)[0]
        sides = self.constraints.sides.linearised(first, path.pairs[0], path.dual_regularisation)
        parts: tuple[Linearised, ...] = sides, *at.cones
        rows = kkt.Rows(*at.face.rows, by_precision(first, *semismooth.DUAL_REGULARISATION))
        weights = jnp.where(
            on_path, jnp.concatenate([part.weights for part in parts]), rows.weights
        )
        bases = select(on_path, tuple(part.basis for part in at.cones), at.face.bases)
        ridge, jitter = self._regularisation(work, state)
        factored = kkt.factor(form.rotated(bases), self.model.saddle, ridge, weights, jitter)
        after = updated_if(
            on_path, lambda: self._path_step(state, parts, factored, at.dual_residual), state
        )
        return updated_if(
            ~on_path, lambda: self._newton_step(work, after, at, rows, factored), after
        )

    def _regularisation(self, work: Work, state: State) -> tuple[Array, Array]:
        """The factor's ridge and jitter."""
        model, on_path = self.model, work.on_path
        of_the_path = jnp.where(model.y_follows_path, 0, model.proximal_weight)
        of_the_path += by_precision(state.x, *central_path.PRIMAL_REGULARISATION)
        of_a_step = by_precision(state.x, *semismooth.PRIMAL_REGULARISATION)
        ridge = jnp.where(on_path, of_the_path, of_a_step)
        jitter = jnp.where(on_path, state.path.jitter, cholesky.JITTER)
        if isinstance(model.saddle, Sparsely):
            needs_more = work.certifying | (on_path & bool(model.form.cones))
            jitter = jnp.where(needs_more, _SPARSE_JITTER * jitter, jitter)
        return model.shift + ridge, jitter

    def _path_step(
        self, state: State, parts: tuple[Linearised, ...], factored: kkt.Factored, residual: Array
    ) -> State:
        hessian = self.model.hessian if self.model.is_sparse else None
        path = central_path.step(
            self.constraints,
            state.path,
            parts,
            factored,
            residual,
            hessian,
            self.settings.plan.lock_step,
        )
        self.settings.plan.monitor.print_path_step(
            state.phase == PATH, path.steps, path.error, self.settings.path_target
        )
        phase = jnp.where(self.follows(path), count(PATH), NEWTON)
        return state._replace(phase=phase, x=path.x, z=path.z, path=path)

    def _reply(
        self, work: Work, state: State, request: Request, system: kkt.System
    ) -> tuple[Array, Array]:
        form, (top, bottom) = system.factored.form, request.given
        given = jnp.concatenate([top, system.rows.active * form.into(bottom)])
        side, start = jnp.where(request.is_guess, 0, given), jnp.where(request.is_guess, given, 0)
        found = system.refined(side, start, request.refinements, request.is_free)
        if work.by_krylov is not np.False_:
            wanted = work.by_krylov & (state.phase != PATH)
            found = when(wanted, lambda found: system.by_krylov(side, found, request.z_unit), found)
        return found[: len(top)], found[len(top) :]

    def _newton_step(
        self, work: Work, state: State, at: _Linearisation, rows: kkt.Rows, factored: kkt.Factored
    ) -> State:
        """Of NEWTON or CERTIFY. Each makes its request, and reads the reply."""
        is_large = self.settings.always_finish & (self.settings.orders.failures % 2 == 1)
        request = select(
            work.certifying,
            inverse_iteration.request(state.search, state.x, state.z),
            semismooth.request(self.model, at.residuals, is_large),
        )
        system = kkt.System(self.model.hessian, request.ridge, rows, factored)
        dx, dz = self._reply(work, state, request, system)
        dz = factored.form.out_of(at.face.share_of_dz * dz)
        search, x, z = inverse_iteration.after_pass(state.search, dx, dz, rows.active)
        return select(
            work.certifying,
            state._replace(x=x, z=z, search=search),
            state._replace(x=state.x + dx, z=at.face.z + dz, newton_steps=state.newton_steps + 1),
        )

    def judged(self, work: Work, state: State, at: _Linearisation) -> State:
        """With the phase that follows the present point of NEWTON or CERTIFY."""
        settings, form, steps, face = self.settings, self.model.form, state.newton_steps, at.face
        trial = state.newton._replace(x=state.x, s=face.s, z=face.z, is_free=face.is_free)
        trial = semismooth.measured(
            trial, state.newton, at.residuals, settings.orders.limits, steps
        )
        newton, proceeds = semismooth.accepted(trial, state.newton, steps, settings.goal)
        arrived = settings.is_cold & (state.path.error <= settings.path_target)
        most = _CURVED_STEPS if form.cones else _COLD_STEPS
        if_cold = jnp.where(arrived | settings.always_finish, count(most), 0)
        proceeds &= steps < jnp.where(settings.is_cold, if_cold, max(most, _WARM_STEPS))
        # A path has shown no sign of a certificate if it arrives at its first target, or at any
        # from which Newton's steps succeed.
        is_sound = arrived & (newton.met | (settings.orders.failures == 0))
        is_suspect = (~newton.met | settings.orders.was_stalled) & ~is_sound
        phase = jnp.where(proceeds, NEWTON, jnp.where(is_suspect, count(SUSPECT), DONE))

        certifying = work.certifying
        is_sharp = certifying & (state.search.margin == 0)
        phase = jnp.where(certifying, jnp.where(is_sharp, count(DONE), CERTIFY), phase)
        after = state._replace(phase=phase, newton=select(certifying, state.newton, newton))
        if form.cones:
            is_conic = np.arange(len(state.z)) >= form.separable
            after = after._replace(
                z=jnp.where(is_sharp & is_conic, face.z, state.z),
                ray_slack=face.s[form.separable :],
            )
        return after

    def certifying(self, state: State) -> State:
        """With a first guess at a certificate."""
        x, z = reached(state, self.start, self.settings.is_cold)
        search, x, z = inverse_iteration.begin(
            self.model.form, x - self.start[0], z - self.start[1], z, self.settings.orders.failures
        )
        return state._replace(phase=count(CERTIFY), x=x, z=z, search=search)


def reached(state: State, start: tuple[Array, Array], is_cold: Array) -> tuple[Array, Array]:
    """x and z of Newton's steps if they met the criterion, or else those that they began from."""
    began = select(is_cold, (state.path.x, state.path.z), start)
    return select(state.newton.met, (state.newton.x, state.newton.z), began)


def run(
    model: Model,
    constraints: Constraints,
    settings: Settings,
    path: central_path.Point,
    start: tuple[Array, Array],
) -> State:
    """From the path's point if the call is cold, and otherwise from `start` = (x, z)."""
    form = model.form
    limits = path.steps + _PATH_STEPS, _DIVERGED * jnp.maximum(path.kappa, 1)
    passes = _Passes(model, constraints, settings, start, *limits)
    x, z = select(settings.is_cold, (path.x, path.z), start)
    first = State(
        phase=jnp.where(settings.is_cold & passes.follows(path), count(PATH), NEWTON),
        x=x,
        z=z,
        path=path,
        newton=semismooth.Iterate.blank(form, x, z),
        y_slack=model.y_slack,
        search=inverse_iteration.Search.blank(x[0]),
        ray_slack=jnp.zeros_like(z[form.separable :]),
        newton_steps=count(),
    )
    if settings.plan.lock_step:
        first = passes.in_lock_step(first)
    return loop(lambda state: state.phase != DONE, passes.advance, first)
