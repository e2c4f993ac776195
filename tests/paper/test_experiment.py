import jax
import numpy as np
import pytest

from benchmarks import paper as paper_benchmark
from spinjax import Status, paper
from tests.helpers import assert_close, first_by_default, reference_x, thorough


@pytest.fixture(scope="module")
def small():
    return [np.asarray(array) for array in paper.random_qp(jax.random.key(0), 20)]


@thorough
def test_the_generator_follows_section_4_2():
    P, q, G, h = paper.random_qp(jax.random.key(0), 200)
    assert G.shape == (2000, 200) and h.shape == (2000,)
    assert abs(np.mean(G != 0) - 0.15) < 0.005 and abs(np.std(q) - 1) < 0.2
    assert 0.01 <= np.linalg.eigvalsh(P)[0] + 1e-12 < 0.02


@thorough
def test_outer_iterations_and_sparsity_are_near_the_papers(optimised):
    plain, sparse, zeros = [], [], []
    for seed in range(3):
        problem = paper.random_qp(jax.random.key(seed), 200)
        plain.append(paper.solve(*problem).stats.outer_iterations)
        solution = paper.solve(*problem, l1=10 * float(abs(problem[1]).max()))
        sparse.append(solution.stats.outer_iterations)
        zeros.append(np.mean(np.asarray(solution.x) == 0))
    assert abs(np.mean(plain) / 442 - 1) < 0.3
    assert abs(np.mean(sparse) / 146 - 1) < 0.5
    assert abs(np.mean(zeros) - 0.58) < 0.1


@pytest.mark.parametrize(
    "method", first_by_default("spinapg", "iapg-slb", "aifb", "o-ifb", "i-fista")
)
@pytest.mark.parametrize("l1", [0.0, 3.0])
def test_every_method_converges_and_projects_as_its_rule_requires(small, method, l1):
    solution = paper.solve(*small, l1=l1, method=method, history=True, max_iter=2000)
    stats, k = solution.stats, int(solution.stats.outer_iterations)
    assert solution.success and stats.kkt < 1e-6 and solution.history.kkt[k - 1] == stats.kkt
    assert_close(solution.x, reference_x(dict(zip("PqGh", small, strict=True), l1=l1)), 2e-3)
    tests = k + stats.newton_iterations
    assert stats.projections == {"spinapg": 0, "o-ifb": k}.get(method, tests)
    assert (stats.projection_newton_iterations > 0) == (method != "spinapg")
    worst = solution.history.infeasibility[:k].max()
    assert worst > 1e-6 if method == "spinapg" else worst < 1e-10


@thorough
def test_subproblems_that_miss_their_criterion_are_counted(small):
    assert paper.solve(*small, max_iter=20).stats.unmet_criteria == 0
    huge = [1e9 * array for array in small]  # rounding is then above the tolerance's floor
    stats = paper.solve(*huge, upsilon=0.0, max_iter=20).stats
    assert stats.unmet_criteria == stats.outer_iterations > 0


@thorough
def test_failures_have_a_status(small):
    P, q, G, h = small
    assert paper.solve(P, q, G, h, max_iter=3).status == Status.MAX_ITER
    assert paper.solve(-P, q, G, h).status == Status.NONCONVEX
    assert paper.solve(P, q * np.nan, G, h).status == Status.INVALID_DATA


@thorough
def test_it_can_be_mapped_and_differentiated(small):
    P, q, G, h = small
    gradient = jax.grad(lambda q: paper.solve(P, q, G, h, alpha=4.0, tol=1e-10).objective)
    found = jax.jit(jax.vmap(gradient))(np.stack([q, -q]))
    assert_close(
        found, np.stack([reference_x({"P": P, "q": c, "G": G, "h": h}) for c in (q, -q)]), 1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"method": "fista"},
            "method must be one of 'spinapg', 'iapg-slb', 'aifb', 'o-ifb', 'i-fista'",
        ),
        ({"method": "i-fista", "tau": 1.0}, r"tau must .* \(0, 1\)"),
        ({"tau": 0}, r"tau must .* \(0, 1\)"),
        ({"alpha": 2.9}, "alpha must be finite and at least 3"),
        ({"p": 0}, "p must be positive"),
        ({"momentum": "polyak"}, "momentum must be 'nesterov' or"),
    ],
)
def test_bad_options_say_what_is_allowed(small, options, message):
    with pytest.raises(ValueError, match=message):
        paper.solve(*small, **options)


@thorough
def test_the_benchmark_resumes_from_an_interrupted_log(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(paper_benchmark, "QUICK", paper_benchmark.Scope(20, (20,), 1))
    monkeypatch.setattr(paper_benchmark, "_compile", lambda *_: None)
    log = tmp_path / "log"
    arguments = ["--quick", "--log", str(log)]
    assert paper_benchmark.main(arguments) == 0
    log.write_text(log.read_text(encoding="utf-8")[:-20], encoding="utf-8")
    capsys.readouterr()
    assert paper_benchmark.main(arguments) == 0
    assert capsys.readouterr().out.count("iterations, kkt") == 1
    assert "(1484)" in (tmp_path / "paper-results.md").read_text(encoding="utf-8")
