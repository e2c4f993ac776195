import ast
import doctest
import itertools
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import spinjax
import spinjax.cvxpy
from tests.helpers import thorough

ROOT = Path(__file__).parents[2]
MODULES = [
    spinjax,
    spinjax.apg,
    spinjax.cones,
    spinjax.control,
    spinjax.cvxpy,
    spinjax.paper,
    spinjax.plot,
    spinjax.prox,
]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]
# Imports may point to the same layer or an earlier one.
LAYERS = [
    {"tracing", "storage"},
    {"linalg"},
    {"term"},
    {"cones"},
    {"prox"},
    {"model", "solution", "status", "summary"},
    {"inputs"},
    {"apg"},
    {"method"},
    {"oracles"},
    {"solver"},
    {"derivatives"},
    {"api"},
    {"paper", "control"},
    {"cvxpy", "demo"},
]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_only_the_listed_names_are_public(module):
    assert {name for name in vars(module) if not name.startswith("_")} - {"cvxpy"} == set(
        module.__all__
    )


@thorough
@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_each_public_name_has_a_docstring_whose_examples_run(module):
    runner, scope = doctest.DocTestRunner(), {"spinjax": spinjax, "jax": jax, "jnp": jnp}
    for name in module.__all__:
        text = getattr(module, name).__doc__
        assert text
        runner.run(doctest.DocTestParser().get_doctest(text, dict(scope), name, None, None))
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@thorough
def test_the_code_on_a_page_runs(lenient, page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), page.name, "exec"), {})


def test_ci_pins_each_declared_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = [
        *project["dependencies"],
        *itertools.chain(*project["optional-dependencies"].values()),
    ]
    bounds = {
        found.groups() for line in declared if (found := re.match(r"([\w-]+)>=([\d.]+)", line))
    }
    pinned = re.findall(r"([\w-]+)==([\d.]+)", (ROOT / ".ci" / "run").read_text(encoding="utf-8"))
    assert len(bounds) >= 8 and bounds == set(pinned)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text(encoding="utf-8")
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page.name,
                anchor,
            )


def test_the_glossary_names_files_that_exist():
    text = (ROOT / "docs" / "glossary.md").read_text(encoding="utf-8")
    paths = re.findall(r"\| `([\w/]+(?:/|\.py))`", text)
    assert len(paths) > 30
    assert all(
        (ROOT / "spinjax" / "_src" / path).exists() or (ROOT / path).exists() for path in paths
    )


def test_imports_point_down_the_layers():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    source = ROOT / "spinjax" / "_src"
    for path in set(source.rglob("*.py")) - {source / "__init__.py"}:
        own = rank[path.relative_to(source).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("spinjax"):
                assert rank[f"{node.module}.{node.names[0].name}".split(".")[2]] <= own, path


@thorough
def test_the_demo_solves_its_batch_and_leaves_the_configuration_alone():
    script = (
        "import jax; before = dict(jax.config.values); from spinjax.__main__ import main;"
        "assert main('--size 10 --batch 3 --seed 1'.split()) == 0;"
        "assert dict(jax.config.values) == before"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, timeout=240
    )
    assert result.returncode == 0, result.stderr
    assert all(
        text in result.stdout
        for text in ("3 of 3 SOLVED", "dual_residual", "compile time", "solve time")
    )
