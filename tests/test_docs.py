"""The code in the README and the manual runs, and `help()` has what the reference shows."""

import doctest
import importlib.util
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sarc_mf
from asv_benchmarks import headline
from sarc_mf import gallery, interop
from sarc_mf._api.options import Keywords

from .driver.test_mpi import MPIEXEC
from .gpu.conftest import has_card

ROOT = Path(__file__).parent.parent
WITH_STAND_IN = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})
from tests.gpu import stand_in
sys.modules.update(stand_in.modules())
"""
PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def test_no_block_is_of_another_kind():
    kinds = {kind for text in PAGES.values() for kind in re.findall(r"^```(.*)", text, re.MULTILINE)[::2]}
    assert kinds == {"python", "sh", "text", "{toctree}", "{eval-rst}"}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_blocks(page, tmp_path):
    """A page's blocks run in order, and leave a successful result. Any output that it shows has been printed."""
    code = "\n".join([*blocks(page, "python"), "assert result.success"])
    for name in ("dolfinx", "jax"):
        if re.search(rf"(import|from) {name}", code) and not importlib.util.find_spec(name):
            pytest.skip(f"{name} is missing")
    if "import cupy" in code and not has_card():
        code = f"{WITH_STAND_IN}\n{code}"
    finished = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    printed = [line.split()[:2] for line in finished.stdout.splitlines()]
    for shown in blocks(page, "text"):
        assert [line.split()[:2] for line in shown.splitlines()] == printed[: shown.count("\n")]


@pytest.mark.parametrize("page", [page for page in PAGES if page != "README.md" and blocks(page, "sh")])
def test_shell_blocks(page, tmp_path):
    """Those of the README make an environment, and CI runs them."""
    if "mpiexec" in (code := "".join(blocks(page, "sh"))) and not MPIEXEC:
        pytest.skip("mpiexec is missing")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    finished = subprocess.run(["sh", "-ec", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0 and "converged" in finished.stdout, finished.stderr


def test_readme_has_the_figures_of_the_performance_page():
    assert headline.text() in PAGES["README.md"]


def test_example_of_the_package():
    assert doctest.testmod(sarc_mf) == (0, 2)


PUBLIC = [getattr(module, name) for module in (sarc_mf, interop, gallery) for name in module.__all__ if name != "CASES"]


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)
def test_help_names_every_argument_and_member(thing):
    text = thing.__doc__
    assert "docs/" not in text
    if thing is sarc_mf.Status:
        names = list(thing.__members__)
    elif thing is sarc_mf.Solver or thing is sarc_mf.EvaluationError:
        names = []
    else:
        names = [*inspect.signature(thing).parameters, *(Keywords.__annotations__ if thing is sarc_mf.solve else ())]
    shared = {"keywords", "size", "beta", "device"}
    assert [
        name for name in names if name[0] != "_" and name not in shared and not re.search(rf"\b{name}\b", text)
    ] == []
    members = vars(thing).items() if inspect.isclass(thing) else ()
    assert all(
        each.__doc__
        for name, each in members
        if name[0] != "_" and (inspect.isfunction(each) or isinstance(each, property))
    )
