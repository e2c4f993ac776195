"""What a failed solve tells its user."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import spinjax
from spinjax import NonlinearConstraint, SpinAPG, Status, cones
from tests.helpers import first_by_default, full_problem, solve, solve_eagerly, stack, thorough

CONFLICT = {"P": np.eye(2), "q": np.zeros(2), "G": [[1, -1], [1, 1]], "h": [5, -1], "lb": 0}


def as_lists(conflicts):
    return {name: indices.tolist() for name, indices in conflicts.items()}


def error_of(solution):
    with pytest.raises(spinjax.SolveError) as caught:
        solution.raise_on_failure()
    return str(caught.value)


def planted_conflict(seed, dtype):
    """One conflict of some rows and bounds, beside others that it does not need, in any units."""
    rng, n = np.random.default_rng(seed), 6
    A, G, x = rng.normal(size=(2, n)), rng.normal(size=(5, n)), rng.normal(size=n)
    y, z, z_box = np.array([rng.integers(2), 0.0]), np.zeros(5), np.zeros(n)
    rows, bounded = rng.choice(5, 2, False), rng.choice(n, rng.integers(3), False)
    z[rows], z_box[bounded] = 1, rng.choice([-1, 1], len(bounded))
    G[rows[0]] -= y @ A + z @ G + z_box
    h, lb, ub = G @ x + np.where(z > 0, -0.1, 50), x - 20 * (z_box >= 0), x + 20 * (z_box <= 0)
    decades = 6 if dtype == np.float64 else 3
    a, g, unit = (10 ** rng.uniform(-decades, decades, size) for size in (2, 5, n))
    problem = {"P": np.diag(unit**-2), "q": -x / unit, "lb": lb * unit, "ub": ub * unit}
    problem |= {
        "A": a[:, None] * A / unit,
        "b": a * (A @ x),
        "G": g[:, None] * G / unit,
        "h": g * h,
    }
    marks = {"A": y, "G": z, "lb": z_box < 0, "ub": z_box > 0}
    expected = {name: np.flatnonzero(mark).tolist() for name, mark in marks.items() if mark.any()}
    return {name: value.astype(dtype) for name, value in problem.items()}, expected


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("oracle", first_by_default("auto", "newton"))
def test_conflicts_are_the_planted_rows_and_bounds(oracle, dtype):
    cases = [planted_conflict(seed, dtype) for seed in range(60)]
    batch = stack([problem for problem, _ in cases])
    found = jax.vmap(lambda own: solve_eagerly(own, method=SpinAPG(oracle=oracle)))(batch)
    assert (found.status == Status.INFEASIBLE).all()
    wrong = [i for i, own in enumerate(found.conflicts()) if as_lists(own) != cases[i][1]]
    assert not wrong


def test_an_infeasible_solution_lists_its_rows_and_shows_no_x():
    found = solve_eagerly(CONFLICT)
    assert as_lists(found.conflicts()) == {"G": [1], "lb": [0, 1]}
    for text in repr(found), found._repr_html_(), error_of(found):
        assert "G[1], lb[0, 1]" in text
    assert ["x", "none"] in map(str.split, repr(found).splitlines())
    assert solve_eagerly(CONFLICT, lb=-1).conflicts() == {}
    with pytest.raises(TypeError, match="conflicts needs a concrete status"):
        jax.jit(spinjax.Solution.conflicts)(found)

    batch = jax.vmap(lambda lb: solve_eagerly(CONFLICT, lb=lb, ub=1))(np.array([-1.0, 0.0, 2.0]))
    assert [list(own) for own in batch.conflicts()] == [[], ["G", "lb"], []]
    assert "member: [1] is INFEASIBLE\nconflicts: G[1], lb[0, 1]" in error_of(batch)
    assert "an interval is empty" in error_of(jax.tree.map(lambda leaf: leaf[::2], batch))


@thorough
def test_cones_and_functions_in_conflict_are_named_by_their_place_in_the_list():
    def ball(radius):
        return cones.SecondOrder(lambda x: jnp.append(radius, x))

    found = spinjax.solve_qp(np.eye(2), np.zeros(2), ub=[-2, 9], cones=[ball(100.0), ball(1.0)])
    assert as_lists(found.conflicts()) == {"ub": [0], "cones": [1]}
    discs = [NonlinearConstraint(lambda x, c=c: (x - c) @ (x - c), ub=r) for c, r in DISCS]
    found = spinjax.solve_qp(np.eye(2), np.zeros(2), constraints=discs)
    assert as_lists(found.conflicts()) == {"constraints": [0, 2]}
    assert "constraints[0, 2]" in error_of(found) and "none; the violation is least" in repr(found)


DISCS = (2.0, 1.0), (0.0, 99.0), (-2.0, 1.0)


def with_entry(name, value):
    problem = full_problem()
    problem[name].flat[1] = value
    return problem


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("lb", 5.0, "lb[1] > ub[1]"),
        ("h_lower", 99.0, "h_lower[1] > h[1]"),
        ("h", -1e20, "h[1] is -inf"),
        ("lb", np.inf, "lb[1] is +inf"),
    ],
)
def test_an_empty_interval_is_said_to_be_one(name, value, cause):
    found = solve_eagerly(with_entry(name, value))
    assert found.conflicts() == {}
    assert error_of(found) == f"INFEASIBLE: an interval is empty, since {cause}"
    assert "an interval is empty" in repr(solve(with_entry(name, value)))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [(name, np.nan, "NaN") for name in full_problem()]
    + [(name, np.inf, "infinite in float64") for name in ("P", "q", "A", "b", "G", "l1")],
)
def test_invalid_data_names_its_entry(name, value, cause):
    found = solve_eagerly(with_entry(name, value))
    message = f"INVALID_DATA: {name}[{'0, 1' if name in 'PAG' else 1}] is {cause}"
    assert found.status == Status.INVALID_DATA
    assert error_of(found) == message and message in repr(found)


def test_a_derivative_outside_jit_passes_through_invalid_data():
    def loss(given):
        found = solve_eagerly(with_entry("q", np.nan), **given)
        return found.x.sum(), found.status

    for given in {"tol": 1e-6}, {"lb": -1.0}:
        slopes, status = jax.grad(loss, has_aux=True)(given)
        assert status == Status.INVALID_DATA and list(slopes.values()) == [0]


def test_the_cause_is_no_part_of_a_stored_solution():
    found, clean = (solve_eagerly(with_entry("q", value)) for value in (np.nan, 0))
    assert vars(found).keys() == vars(clean).keys()
    assert jax.tree.structure(found) == jax.tree.structure(clean)
    assert "look in the data for NaN" in repr(pickle.loads(pickle.dumps(found)))


def test_invalid_data_names_sparse_entries_and_overflow(float32):
    G = scipy.sparse.csr_array([[0, 1], [np.nan, 0]])
    assert error_of(solve_eagerly(CONFLICT, G=G)).endswith("G[1, 0] is NaN")
    assert error_of(solve_eagerly(CONFLICT, q=[0, 1e300])).endswith("q[1] is infinite in float32")


def logarithm(x, data):
    return -jnp.sum(jnp.log(x["w"] * data))


@thorough
def test_invalid_data_names_leaves_and_functions():
    def cause(x0=(1.0, 1.0), data=1.0, ub=2.0):
        found = spinjax.minimize(logarithm, {"w": np.array(x0)}, args=(data,), ub={"w": ub}, lb=0)
        return error_of(found).removeprefix("INVALID_DATA: ")

    assert cause(x0=(1, np.inf)) == "x0['w'][1] is infinite in float64"
    assert cause(ub=[1, np.nan]) == "ub['w'][1] is NaN"
    assert cause(data=-1.0) == "fun is not finite at the starting point"
    assert cause(data=np.nan).endswith("there is a NaN in the data that it reads")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"G": lambda x: x + np.nan}, "G(0)[0] is NaN"),
        ({"P": lambda x: x + 1}, "P must be a linear function, but P(0) is not zero"),
        ({"cones": [cones.SecondOrder(np.eye(2), [1, np.nan])]}, "cones[0].g[1] is NaN"),
        ({"penalty": spinjax.prox.Ball(np.nan)}, "penalty gives NaN at the starting point"),
        (
            {"constraints": [NonlinearConstraint(lambda x: jnp.log(-1 - x @ x), ub=0)]},
            "constraints[0].fun is not finite at the starting point",
        ),
    ],
    ids=["G", "P", "cones", "penalty", "constraints"],
)
@thorough
def test_invalid_data_names_every_kind_of_argument(change, cause):
    assert error_of(solve_eagerly(CONFLICT, **change)) == f"INVALID_DATA: {cause}"


@thorough
def test_progress_says_that_it_compiles_and_shows_the_path(capsys):
    rng = np.random.default_rng(0)
    G, q = rng.normal(size=(12, 6)), rng.normal(size=6)
    options = {"G": G, "h": 1, "lb": -1, "ub": 1, "method": SpinAPG(oracle="newton")}
    for is_new in True, False:
        found = spinjax.solve_qp(None, q, **options, progress=True)
        jax.effects_barrier()
        lines = [line.split() for line in capsys.readouterr().out.splitlines()]
        assert [line[0] for line in lines].count("compiling") == is_new == (lines[0][0] != "path")
        path = [line for line in lines if line[0] == "path"]
        assert [int(line[2]) for line in path] == list(range(1, found.stats.start_iterations + 1))
        assert float(path[-1][4]) <= float(path[-1][6]) < float(path[0][4])
        assert lines[-1][0] == "iteration"
    assert np.isclose(
        found.objective, scipy.optimize.linprog(q, G, np.ones(12), bounds=(-1, 1)).fun
    )


def test_an_infeasible_x_is_nan_and_has_no_derivative():
    def loss(q, lb):
        found = jax.vmap(lambda lb: solve_eagerly(CONFLICT, q=q, lb=lb))(lb)
        return jnp.sum(jnp.where(found.success[:, None], found.x, 0)[:, 0]), found.x

    slopes, x = jax.grad(loss, has_aux=True)(np.zeros(2), np.array([-1.0, 0.0]))
    assert np.isnan(x).tolist() == [[False] * 2, [True] * 2]
    np.testing.assert_allclose(slopes, [-0.5, 0.5])


@thorough
def test_a_stall_is_told_from_the_end_of_the_iterations():
    def solve(max_iter=None):
        loss = lambda x: jnp.sum((x - 0.1) ** 2 + jnp.abs(x))  # noqa: E731
        return spinjax.minimize(loss, np.array([1.0, -2.0]), max_iter=max_iter)

    stalled = solve()
    assert f"stalled after {stalled.stats.outer_iterations} of 300" in repr(stalled)
    for text in error_of(stalled), error_of(pickle.loads(pickle.dumps(stalled))):
        assert "stalled" in text and "l1=" in text and "raise max_iter" not in text
    for limited in solve(2), jax.vmap(solve)(np.array([2, 3])):
        assert "raise max_iter" in repr(limited) and "stalled" not in repr(limited)


@pytest.mark.parametrize(
    "fun", [lambda x: np.sum(np.exp(x)), lambda x: math.exp(x[0]), lambda x: x[0] if x[0] else x[1]]
)
def test_a_function_that_jax_cannot_trace_is_told_what_to_write(fun):
    with pytest.raises(TypeError, match=r"^fun needs a concrete value.*jnp\.exp\(x\)"):
        spinjax.minimize(fun, np.ones(2))
    with pytest.raises(TypeError, match=r"constraints\[0\]\.fun needs a concrete value"):
        spinjax.project(np.ones(2), constraints=[NonlinearConstraint(fun, ub=1)])


def test_qpaxs_arguments_are_told_what_to_write():
    P, q = np.eye(2), np.ones(2)
    with pytest.raises(TypeError, match=r"solve_qp\(P, q, A=A, b=b, G=G, h=h\)"):
        spinjax.solve_qp(P, q, P[:0], q[:0], P, q)
    for keyword, advice in (
        ("solver_tol", "tol="),
        ("target_kappa", "smoothing="),
        ("penalty", "elastic="),
    ):
        with pytest.raises(TypeError, match=advice):
            spinjax.solve_qp(P, q, G=P, h=q, **{keyword: 1.0})
