import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import spinjax
from benchmarks import checks
from tests.helpers import assert_close, full_problem, reference_x, solve_eagerly

P, Q, G, H = (
    np.array([[2.0, 1], [1, 2]]),
    np.array([-4.0, -7]),
    np.array([[1.0, 1]]),
    np.array([1.0]),
)
SMALL, X = {"P": P, "q": Q, "G": G, "h": H}, [-1, 2]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda: {name: value.tolist() for name, value in SMALL.items()},
        lambda: {name: value.astype(int) for name, value in SMALL.items()},
        lambda: {name: np.matrix(value) for name, value in SMALL.items()},
        lambda: {name: jnp.asarray(value) for name, value in SMALL.items()},
        lambda: {"P": P.astype(np.float32), "G": G.astype(bool)},
        lambda: {"q": Q[:, None], "h": H[:, None]},
        lambda: {"G": G[0], "h": 1},
        lambda: {"A": np.zeros((0, 2)), "b": np.zeros(0)},
        lambda: {"A": [], "b": [], "l1": 0},
        lambda: {"P": [[2, 3], [-1, 2]]},
    ],
)
def test_untidy_forms_give_the_clean_answer(change):
    solution = solve_eagerly(SMALL, **change())
    assert solution.success and solution.x.dtype == np.float64
    assert (solution.y.shape, solution.z.shape, solution.z_box.shape) == ((0,), (1,), (2,))
    assert_close((solution.x, solution.z), (np.array(X), np.array([4])), 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float16, jnp.bfloat16])
def test_data_of_at_most_32_bits_gives_float32_results_under_x64(dtype):
    solution = solve_eagerly({name: value.astype(dtype) for name, value in SMALL.items()}, lb=-5.0)
    assert {leaf.dtype for leaf in jax.tree.leaves(solution)} == {np.dtype("f4"), np.dtype("i4")}
    assert_close(solution.x, np.array(X), 1e-4)


def test_no_constraints_and_one_variable():
    assert_close(spinjax.solve_qp(P, Q).x, np.linalg.solve(P, -Q), 1e-7)
    assert_close(spinjax.solve_qp(P, 0 * Q).x, 0 * Q, 1e-12)
    assert spinjax.solve_qp(0 * P, 0 * Q).success
    assert spinjax.solve_qp(0 * P, Q).status == spinjax.Status.UNBOUNDED
    solution = spinjax.solve_qp(2, -4, lb=-1e20, ub=1)
    assert_close((solution.x, solution.z_box), (np.ones(1), np.full(1, 2)), 1e-7)


def degenerate_forms(seed):
    """Pairs of an awkward problem and a clean one with the same solution."""
    clean = full_problem(seed)
    clean["h"][2:], clean["h_lower"][2:] = np.inf, -1e20
    G, h, A, b = (clean[name] for name in "GhAb")

    def with_rows(rows, limits):
        return {**clean, "G": np.vstack([G[:2], rows]), "h": np.r_[h[:2], limits]}

    yield with_rows(np.zeros((3, 6)), [0, 1, -1e-17]), clean
    yield with_rows([G[0], G[0], 2 * G[1]], [h[0], h[0], 2 * h[1]]), clean
    yield with_rows([G[0] + G[1], G[0] + 1e-9, A[0]], [h[0] + h[1], h[0] + 1e-8, b[0]]), clean
    yield with_rows(G[2:], [1e9, 1e12, 1e15]), clean
    as_inequalities = with_rows([A[1], -A[1], G[0]], [b[1], -b[1], h[0]])
    yield {**as_inequalities, "A": A[[0, 0]], "b": b[[0, 0]]}, clean
    x = reference_x(clean)
    fixed = np.arange(6) == 0
    yield (
        {**clean, "lb": np.where(fixed, x, clean["lb"]), "ub": np.where(fixed, x, clean["ub"])},
        clean,
    )


@pytest.mark.parametrize("seed", range(8))
def test_degenerate_rows_give_the_clean_answer(seed):
    for awkward, clean in degenerate_forms(seed):
        solution = solve_eagerly(awkward)
        assert solution.success
        assert_close(solution.x, reference_x(clean), 1e-6)


def scaled(problem, cost=1.0, row=1.0, variable=1.0):
    rows, columns = np.r_[row, np.ones(4)], np.r_[variable, np.ones(5)]
    return {
        "P": cost * problem["P"] * columns * columns[:, None],
        "A": problem["A"] * columns * rows[:2, None],
        "b": problem["b"] * rows[:2],
        "G": problem["G"] * columns * rows[:, None],
        **{name: cost * problem[name] * columns for name in ("q", "l1")},
        **{name: problem[name] * rows for name in ("h", "h_lower")},
        **{name: problem[name] / columns for name in ("lb", "ub")},
    }, columns


@pytest.mark.parametrize("what", ["cost", "row", "variable"])
@pytest.mark.parametrize("factor", [1e-8, 1e-4, 1e4, 1e8])
def test_scaling_does_not_change_the_answer(what, factor):
    for seed in range(10):
        problem, columns = scaled(full_problem(seed), **{what: factor})
        solution = solve_eagerly(problem)
        assert solution.success
        assert_close(solution.x * columns, reference_x(full_problem(seed)), 1e-6)


@pytest.mark.parametrize("exponents", [(-5, 5), (-10, 0), (0, 10)])
def test_a_diagonal_that_spans_ten_orders(exponents):
    diagonal = np.logspace(*exponents, 6)
    for seed in range(10):
        problem = {**full_problem(seed), "P": np.diag(diagonal)}
        solution = solve_eagerly(problem)
        assert solution.success
        assert checks.worst_residual(problem, solution) <= 1e-6 + 1e-10 * diagonal[-1]
        free = {"A": np.zeros((2, 6)), "b": np.zeros(2), "G": np.zeros((5, 6)), "l1": np.zeros(6)}
        free |= {
            "h": np.ones(5),
            "h_lower": -np.ones(5),
            "lb": np.full(6, -1e20),
            "ub": np.full(6, 1e20),
        }
        np.testing.assert_allclose(
            solve_eagerly(problem, **free).x, -problem["q"] / diagonal, rtol=1e-6
        )


def test_a_triangular_p_warns_and_others_do_not():
    for triangle in np.triu(P), np.tril(P), scipy.sparse.coo_array(np.triu(P)):
        with pytest.warns(UserWarning, match=r"OSQP.*P \+ P.T"):
            jax.eval_shape(lambda P=triangle: solve_eagerly(SMALL, P=P))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve_eagerly(SMALL, P=np.eye(2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": np.ones(3)}, r"P has shape \(2, 2\), but q has shape \(3,\)"),
        ({"P": np.ones((3, 2))}, r"P has shape \(3, 2\), but q has shape \(2,\)"),
        ({"G": np.ones((1, 3))}, r"G has shape \(1, 3\), but q has shape \(2,\)"),
        ({"h": np.ones(2)}, r"h has shape \(2,\), but G has shape \(1, 2\)"),
        ({"lb": np.ones(3)}, r"lb has shape \(3,\)"),
        ({"h": None}, r"G of shape \(1, 2\) was given without its right-hand side h"),
        ({"A": G}, "A of shape .* without its right-hand side b"),
        ({"b": H}, "b of shape .* without its matrix A"),
        ({"q": np.ones((4, 2))}, r"q must be a vector.*\(4, 2\).*jax.vmap"),
        ({"P": np.ones((4, 2, 2))}, r"P must be a matrix.*\(4, 2, 2\).*jax.vmap"),
        ({"q": Q + 1j}, "q must be real"),
        ({"P": [["a", "b"], ["c", "d"]]}, "P must be numeric"),
        ({"q": [1.0, None]}, "q must be numeric"),
        ({"q": None}, "q must be numeric"),
        ({"G": [[1, 2], [3]]}, "G must be a rectangular array"),
        ({"l1": [1, -0.1]}, "l1 must be non-negative"),
        ({"elastic": -1}, "elastic must be non-negative"),
        ({"smoothing": -1}, "smoothing must be non-negative"),
        ({"tol": -1}, "tol must be non-negative"),
        ({"tol": 1e-20}, "tol=1e-20 cannot be reached in float64"),
        ({"max_iter": 2.5}, "max_iter must be a positive integer"),
        ({"G": lambda x: jnp.outer(x, x)}, r"G\(x\) must return a vector"),
        (
            {"G": lambda x: jnp.ones((1, 3)) @ x},
            r"G must be a JAX function of a vector of shape \(2,\)",
        ),
        ({"G": lambda x: jnp.sin(x[:1])}, "G must be a linear function"),
        ({"P": lambda x: x[:1]}, r"P has shape \(1, 2\)"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        solve_eagerly(SMALL, **change)


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="linear_solver must be one of"):
        spinjax.SpinAPG(linear_solver="lu")
    with pytest.raises(ValueError, match="alpha must be finite and at least 3"):
        spinjax.SpinAPG(alpha=2)
    for name in "method", "init", "penalty":
        with pytest.raises(TypeError, match=f"{name} must be"):
            solve_eagerly(SMALL, **{name: "cg"})
    with pytest.raises(ValueError, match="init has x, y, z and z_box of shapes"):
        solve_eagerly(SMALL, init=solve_eagerly(full_problem()))


def test_a_tolerance_beyond_float32_says_how_to_enable_x64(float32):
    with pytest.raises(ValueError, match=r"tol=1e-09 cannot be reached in float32.*jax_enable_x64"):
        solve_eagerly(SMALL, tol=1e-9)


def test_a_huge_dense_solve_is_refused_before_it_allocates():
    n = 1_000_000
    with pytest.raises(ValueError, match="size limit is 10000 variables"):
        spinjax.solve_qp(np.broadcast_to(1, (n, n)), np.zeros(n))
    with pytest.raises(ValueError, match="too large for a dense solve"):
        spinjax.solve_qp(scipy.sparse.eye(n), np.zeros(n), method=spinjax.SpinAPG(metric="dense"))
