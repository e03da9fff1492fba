"""What docs/architecture.md says of the code."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

from .api.test_interface import run_python

ROOT = Path(__file__).parent.parent
PACKAGE, PAGE = ROOT / "sarc_mf", (ROOT / "docs" / "architecture.md").read_text("utf-8")
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Each module of the package that it imports, be it only for types, with the name that it takes."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for name in (each.name for each in node.names):
                yield next(each for each in ((*source, name), source, (*source, "__init__")) if each in TREES), name


@pytest.mark.parametrize("folder", [(), ("_method",), ("_linalg",)])
def test_imports_point_down_each_table(folder):
    prefix, depth = "".join(f"{name}/" for name in folder), len(folder)
    floors = re.findall(rf"^\| `{prefix}(\w+)(?:/|\.py)` \|", PAGE, re.MULTILINE)
    inside = [module for module in TREES if module[:depth] == folder and not module[depth].startswith("__")]
    assert set(floors) == {module[depth] for module in inside}
    for module in inside:
        for source in (each for each, _ in imports(module) if each in inside):
            assert floors.index(source[depth]) >= floors.index(module[depth]), f"{module} imports {source}"


def test_no_circle_of_imports():
    graph = {module: {source for source, _ in imports(module)} for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_only_one_function_asks_for_the_kind_of_step():
    askers = {
        module
        for module in TREES
        for node in ast.walk(TREES[module])
        if module[0] == "_method" and isinstance(node, ast.Attribute) and node.attr == "holds_hessian"
    }
    assert len(askers) == 1


def test_every_integer_type_is_named():
    """NumPy 1.26 takes `int` for 32 bits on Windows, in which counts of entries overflow."""
    for module, tree in TREES.items():
        for text in (ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Call)):
            assert not re.fullmatch(r"np\.full\([^,]*, -?\d+\)|np\.\w+\(.*(, |dtype=)int\)|.*\.astype\(int\)", text), (
                module
            )


def test_tests_are_laid_out_like_the_source():
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert tested - {"gpu"} == {module[0].lstrip("_") for module in TREES if len(module) > 1} - {"data"}


@pytest.mark.parametrize(
    ("size", "form", "bounds", "loads"),
    [
        (3999, "products_only", None, False),
        (4000, "products_only", None, True),
        (1000, "np.diag", (0, 1), False),
        (199, "scipy.sparse.diags_array", (0, 1), False),
        (200, "scipy.sparse.diags_array", (0, 1), True),
        (399, "scipy.sparse.diags_array", None, False),
        (400, "scipy.sparse.diags_array", None, True),
    ],
)
@pytest.mark.sweep
def test_when_numba_loads(size, form, bounds, loads):
    code = f"""
import sys, numpy as np, scipy.sparse, sarc_mf
products_only = lambda d: scipy.sparse.linalg.LinearOperator((d.size, d.size), lambda v: d * v)
problem = sarc_mf.Problem(lambda x: x @ x, lambda x: 2 * x, hessian=lambda x, lam: {form}(2 + 0 * x), bounds={bounds})
assert sarc_mf.solve(problem, np.full({size}, 0.5), tol=1e-6).success
assert ("numba" in sys.modules) == {loads}
"""
    run_python(code)
