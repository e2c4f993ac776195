"""Problems of optimal control, each written once for JAX and for CasADi.

Goddard's rocket, catalyst mixing, the hanging chain and particle steering have the constants of the
COPS 3.0 set (Dolan, Moré and Munson, 2004).
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from spinjax import NonlinearConstraint, control

Row = tuple[Callable[..., Any], Any, Any]  # a function, with its lower and upper bounds

JAX = SimpleNamespace(
    **{name: getattr(jnp, name) for name in ("sin", "cos", "tan", "exp", "sqrt", "sum", "where")},
    vector=jnp.stack,
    matrix=jnp.array,
    solve=jnp.linalg.solve,
)


class Model(NamedTuple):
    dynamics: Callable[..., Any]
    cost: Callable[..., Any]
    final_cost: Callable[..., Any]
    draw: Callable[[np.random.Generator], np.ndarray]  # a first state
    u: Any  # the guess of every input. That of every state is the first
    bounds: dict[str, Any]
    constraints: tuple[Row, ...] = ()
    state_constraints: tuple[Row, ...] = ()
    final_constraints: tuple[Row, ...] = ()


def _runge_kutta(rate: Callable[..., Any], dt: float) -> Callable[..., Any]:
    def step(x: Any, u: Any, t: Any) -> Any:
        first = rate(x, u)
        second = rate(x + dt / 2 * first, u)
        third = rate(x + dt / 2 * second, u)
        return x + dt / 6 * (first + 2 * second + 2 * third + rate(x + dt * third, u))

    return step


def cartpole(m: Any, horizon: int) -> Model:
    """Swings up from hanging. x is the position, the angle from upright, and their rates."""

    def rate(x: Any, u: Any) -> Any:
        sin, cos = m.sin(x[1]), m.cos(x[1])
        push = (u[0] + 0.2 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.2 * sin**2)
        return m.vector([x[2], x[3], push, (9.81 * sin - cos * push) / 0.5])

    def away(x: Any) -> Any:
        return m.sum(m.matrix([1, 1, 0.1, 0.1]) * x**2)

    return Model(
        _runge_kutta(rate, 0.04),
        lambda x, u, t: 0.1 * away(x) + 0.01 * u[0] ** 2,
        lambda x: 100 * away(x),
        lambda random: np.array([0, np.pi, 0, 0]) + random.uniform(-0.3, 0.3, 4),
        [0.0],
        {"u_lb": -15.0, "u_ub": 15.0},
    )


def quadrotor(m: Any, horizon: int) -> Model:
    """Flies to the origin around a pillar. x is position, Euler angles, velocity and body rates."""

    def rate(x: Any, u: Any) -> Any:
        (sr, sp, sy), (cr, cp, cy) = ([f(x[i]) for i in (3, 4, 5)] for f in (m.sin, m.cos))
        lift, turn = m.sum(u), (sr * x[10] + cr * x[11]) / cp
        angles = x[9] + sp * turn, cr * x[10] - sr * x[11], turn
        thrust = lift * (cy * sp * cr + sy * sr), lift * (sy * sp * cr - cy * sr), lift * cp * cr
        roll, pitch = 20 * (u[1] - u[3]) - x[10] * x[11], 20 * (u[2] - u[0]) + x[9] * x[11]
        yaw = u[0] - u[1] + u[2] - u[3]
        return m.vector(
            [x[6], x[7], x[8], *angles, *thrust[:2], thrust[2] - 9.81, roll, pitch, yaw]
        )

    def away(x: Any) -> Any:
        return m.sum(m.matrix(np.repeat([1, 0.5, 0.1, 0.05], 3).tolist()) * x**2)

    return Model(
        _runge_kutta(rate, 0.05),
        lambda x, u, t: away(x) + 0.1 * m.sum((u - 9.81 / 4) ** 2),
        lambda x: 20 * away(x),
        lambda random: np.r_[np.array([2.2, 2.2, 0.5]) + random.uniform(-0.2, 0.2, 3), np.zeros(9)],
        [9.81 / 4] * 4,
        {"u_lb": 0.0, "u_ub": 5.0},
        state_constraints=((lambda x, t: (x[0] - 1) ** 2 + (x[1] - 0.8) ** 2, 0.25, np.inf),),
    )


def parking(m: Any, horizon: int) -> Model:
    """A unicycle must stop at a pose behind two discs. x is position, heading and speed."""

    def rate(x: Any, u: Any) -> Any:
        return m.vector([x[3] * m.cos(x[2]), x[3] * m.sin(x[2]), u[0], u[1]])

    def distances(x: Any, t: Any) -> Any:
        return m.vector([(x[0] - a) ** 2 + (x[1] - b) ** 2 for a, b in ((-3, 0.6), (-1.5, -0.6))])

    return Model(
        _runge_kutta(rate, 0.15),
        lambda x, u, t: m.sum(u**2),
        lambda x: 0 * x[0],
        lambda random: np.array([-4.5, 0, 0, 0.5]) + random.uniform(-0.3, 0.3, 4),
        [0.0, 0.0],
        {"u_lb": -1.5, "u_ub": 1.5, "x_ub": [np.inf, np.inf, np.inf, 1.0]},
        state_constraints=((distances, 0.49, np.inf),),
        final_constraints=((lambda x: x, 0.0, 0.0),),
    )


def arm(m: Any, horizon: int) -> Model:
    """Two links lift their tip to a point. Their accelerations come from a solve."""

    def rate(x: Any, u: Any) -> Any:
        sin, cos, weight = m.sin(x[1]), m.cos(x[1]), 4.9 * m.cos(x[0] + x[1])
        mass = m.matrix([[1.7 + cos, 0.35 + cos / 2], [0.35 + cos / 2, 0.35]])
        shoulder = sin * x[3] * (x[2] + x[3] / 2) - 14.7 * m.cos(x[0]) - weight
        bias = m.vector([shoulder, -sin * x[2] ** 2 / 2 - weight])
        acceleration = m.solve(mass, u + bias)
        return m.vector([x[2], x[3], acceleration[0], acceleration[1]])

    def away(x: Any) -> Any:
        tip = (f(x[0]) + f(x[0] + x[1]) - goal for f, goal in ((m.cos, 0.8), (m.sin, 1.2)))
        return sum(miss**2 for miss in tip) + 0.05 * m.sum(x[2:] ** 2)

    return Model(
        _runge_kutta(rate, 0.04),
        lambda x, u, t: away(x) + 1e-3 * m.sum(u**2),
        lambda x: 50 * away(x),
        lambda random: np.array([-1.2, 0.6, 0, 0]) + random.uniform(-0.3, 0.3, 4),
        [0.0, 0.0],
        {"u_lb": [-25.0, -10.0], "u_ub": [25.0, 10.0], "x_lb": -3.0, "x_ub": 3.0},
    )


def car(m: Any, horizon: int) -> Model:
    """Follows a slalom within its grip. x is position, heading, speed and steering angle."""

    def rate(x: Any, u: Any) -> Any:
        turn = x[3] * m.tan(x[4]) / 2.7
        return m.vector([x[3] * m.cos(x[2]), x[3] * m.sin(x[2]), turn, u[0], u[1]])

    def cost(x: Any, u: Any, t: Any) -> Any:
        miss = (x[0] - 1.2 * t) ** 2 + (x[1] - 3 * m.sin(0.15 * t)) ** 2
        return miss + 0.1 * u[0] ** 2 + 10 * u[1] ** 2

    def grip(x: Any, u: Any, t: Any) -> Any:
        return u[0] ** 2 + (x[3] ** 2 * m.tan(x[4]) / 2.7) ** 2

    limits = np.array([np.inf, 2.8, np.inf, 15, 0.5])
    return Model(
        _runge_kutta(rate, 0.1),
        cost,
        lambda x: x[2] ** 2,
        lambda random: np.array([0, 0, 0, 11, 0]) + random.uniform(-1, 1, 5) * [1, 1, 0.2, 1, 0.02],
        [0.0, 0.0],
        {"u_lb": [-6.0, -0.6], "u_ub": [3.0, 0.6], "x_lb": -limits, "x_ub": limits},
        constraints=((grip, -np.inf, 36.0),),
    )


def linear_system() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    S = random.normal(size=(12, 12))
    return scipy.linalg.expm(0.1 * (S - S.T)), 0.1 * random.normal(size=(12, 4))


def horizon(m: Any, horizon: int) -> Model:
    """Linear, with 12 states and 4 inputs."""
    F, B = (m.matrix(matrix.tolist()) for matrix in linear_system())
    return Model(
        lambda x, u, t: F @ x + B @ u,
        lambda x, u, t: (m.sum(x**2) + 0.1 * m.sum(u**2)) / 2,
        lambda x: m.sum(x**2) / 2,
        lambda random: random.uniform(-1, 1, 12),
        [0.0] * 4,
        {"u_lb": -0.5, "u_ub": 0.5, "x_lb": -4.0, "x_ub": 4.0},
    )


def rocket(m: Any, horizon: int) -> Model:
    """Goddard's, as high as it goes. The first stage's second input is the time of the flight."""

    def rate(x: Any, u: Any) -> Any:
        drag = 310 * x[1] ** 2 * m.exp(-500 * (x[0] - 1))
        return x[3] * m.vector([x[1], (u[0] - drag) / x[2] - x[0] ** -2, -2 * u[0], 0 * x[3]])

    def dynamics(x: Any, u: Any, t: Any) -> Any:
        timed = m.vector([x[0], x[1], x[2], m.where(t == 0, u[1], x[3])])
        return _runge_kutta(rate, 1 / horizon)(timed, u, t)

    return Model(
        dynamics,
        lambda x, u, t: 0 * u[0],
        lambda x: -x[0],
        lambda random: np.array([1.0, 0, 1, 0.1]),
        [1.75, 0.1],
        {"u_lb": [0, 0.01], "u_ub": [3.5, 1], "x_lb": [1, 0, 0.6, -np.inf]},
    )


def catalyst(m: Any, horizon: int) -> Model:
    def rate(x: Any, u: Any) -> Any:
        flow = u[0] * (10 * x[1] - x[0])
        return m.vector([flow, -flow - (1 - u[0]) * x[1]])

    return Model(
        _runge_kutta(rate, 1 / horizon),
        lambda x, u, t: 0 * u[0],
        lambda x: x[0] + x[1] - 1,
        lambda random: np.array([1.0, 0]),
        [0.0],
        {"u_lb": 0.0, "u_ub": 1.0},
    )


def chain(m: Any, horizon: int) -> Model:
    """Of length 4, from height 1 to height 3. x is the height, the energy and the length so far."""

    def rate(x: Any, u: Any) -> Any:
        stretch = m.sqrt(1 + u[0] ** 2)
        return m.vector([u[0], x[0] * stretch, stretch])

    return Model(
        _runge_kutta(rate, 1 / horizon),
        lambda x, u, t: 0 * u[0],
        lambda x: x[1],
        lambda random: np.array([1.0, 0, 0]),
        [2.0],
        {},
        final_constraints=((lambda x: m.vector([x[0], x[2]]), [3.0, 4.0], [3.0, 4.0]),),
    )


def steering(m: Any, horizon: int) -> Model:
    """A particle climbs in least time. That is the second input, which is idle after one stage."""

    def rate(x: Any, u: Any) -> Any:
        return x[4] * m.vector([x[2], x[3], 100 * m.cos(u[0]), 100 * m.sin(u[0]), 0 * x[4]])

    def dynamics(x: Any, u: Any, t: Any) -> Any:
        timed = m.vector([x[0], x[1], x[2], x[3], m.where(t == 0, u[1], x[4])])
        return _runge_kutta(rate, 1 / horizon)(timed, u, t)

    return Model(
        dynamics,
        lambda x, u, t: 0 * u[0],
        lambda x: x[4],
        lambda random: np.r_[0, random.uniform(-1, 1, 3), 1],
        [0.0, 1.0],
        {"u_lb": [-np.pi / 2, 0], "u_ub": [np.pi / 2, np.inf]},
        final_constraints=((lambda x: x[1:4], [5.0, 45, 0], [5.0, 45, 0]),),
    )


def epidemic(m: Any, horizon: int) -> Model:
    """Contacts are cut to limit the infected, whose number turns negative if linearised."""

    def rate(x: Any, u: Any) -> Any:
        new = 3e-8 * (1 - u[0]) * x[0] * x[1]
        return m.vector([-new, new - 0.1 * x[1]])

    return Model(
        _runge_kutta(rate, 2.0),
        lambda x, u, t: u[0] ** 2,
        lambda x: 0 * x[0],
        lambda random: np.array([9.9e6, 2e4]) + random.uniform(-1, 1, 2) * [5e4, 1e4],
        [0.0],
        {"u_lb": 0.0, "u_ub": 0.9, "x_ub": [np.inf, 3e5]},
    )


def landing(m: Any, horizon: int) -> Model:
    """On Mars, with least fuel and an engine that stays lit. x is position, velocity and mass."""

    def rate(x: Any, u: Any) -> Any:
        flow = m.sqrt(m.sum(u**2)) / 2205
        return m.vector([x[3], x[4], x[5], u[0] / x[6], u[1] / x[6], u[2] / x[6] - 3.71, -flow])

    mean, spread = np.array([[400, 200, 1500, -10, 10, -60, 1905], [200, 200, 100, 10, 10, 5, 0]])
    return Model(
        _runge_kutta(rate, 60 / horizon),
        lambda x, u, t: 0 * u[0],
        lambda x: -x[6],
        lambda random: mean + random.uniform(-1, 1, 7) * spread,
        [0.0, 0.0, 7000.0],
        {"x_lb": [-np.inf, -np.inf, 0, -np.inf, -np.inf, -np.inf, 1400]},
        constraints=((lambda x, u, t: m.sum(u**2), 4972.0**2, 13260.0**2),),
        final_constraints=((lambda x: x[:6], 0.0, 0.0),),
    )


NONLINEAR = "cartpole-50", "quadrotor-60", "parking-40", "arm-40", "car-50"
CLASSICAL = "rocket-100", "catalyst-100", "chain-100"
HARD = "steering-100", "epidemic-100", "landing-40"
LISTS = Model._fields[-3:]
_MODELS = [cartpole, quadrotor, parking, arm, car, horizon, rocket, catalyst, chain]
_MODELS += steering, epidemic, landing


def model(name: str, library: Any = JAX) -> tuple[Model, int]:
    """From a name such as cartpole-50, with its horizon."""
    kind, steps = name.split("-")
    return {make.__name__: make for make in _MODELS}[kind](library, int(steps)), int(steps)


def first_states(name: str, number: int) -> np.ndarray:
    return np.array([model(name)[0].draw(np.random.default_rng(seed)) for seed in range(number)])


def arguments(name: str, x0: Any) -> dict[str, Any]:
    """For `control.solve`."""
    own, steps = model(name)
    lists = {key: [NonlinearConstraint(*row) for row in getattr(own, key)] for key in LISTS}
    guess = np.tile(np.array(own.u, x0.dtype), (steps, 1))
    functions = {"dynamics": own.dynamics, "cost": own.cost, "final_cost": own.final_cost}
    return functions | {"x0": x0, "u": guess} | own.bounds | lists


def solve(name: str, x0: Any, **options: Any) -> control.Trajectory:
    return control.solve(**arguments(name, x0) | options)
