import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from sarc_mf import gallery
from sarc_mf._cli import main

from .helpers import swept


def test_module_runs_and_prints_ten_digits():
    command = [sys.executable, "-m", "sarc_mf", "semilinear2d", "--size", "64"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for expected in ("8,192 variables", "optimality", "converged", "0.6334584753", "V-cycles", "time"):
        assert expected in output


def test_json_is_alone_on_standard_output(capsys):
    assert main(["semilinear2d", "--json"]) == 0
    streams = capsys.readouterr()
    answer = json.loads(streams.out)
    assert answer["objective"] == pytest.approx(0.6334584753, rel=1e-9)
    assert answer["success"] is True
    assert len(streams.err.splitlines()) > answer["nit"]


def test_list(capsys):
    assert main(["--list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(gallery.CASES)


def test_failure_sets_the_exit_code(capsys):
    assert main(["burgers", "--size", "8", "--max-iter", "1", "--quiet"]) == 1
    assert "Raise max_iter" in capsys.readouterr().out


@pytest.mark.parametrize("name", swept(gallery.CASES, *list(gallery.CASES)[4:]))
def test_plot(name, tmp_path):
    assert main([name, "--size", "3" if name == "elasticity3d" else "8", "--plot", str(tmp_path / "plot.png")]) == 0
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("", "name a problem"),
        ("sound", "invalid choice"),
        ("burgers --size 0", "size is 0"),
        ("semilinear2d --size 100000", "expected at most 5000"),
        ("elasticity3d --size 1000", "expected at most 67"),
        ("bounded_state --quiet --size 4 --rules paper", "cannot take"),
        ("burgers --tol -1", "tol is -1"),
        ("burgers --beta 0", "beta is 0"),
        ("burgers --plot picture.txt", "ends in"),
        ("burgers --plot no/such/folder.png", "existing folder"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, complaint, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    streams = capsys.readouterr()
    assert complaint in streams.err
    assert not streams.out


def test_missing_matplotlib_is_explained(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(SystemExit):
        main(["burgers", "--plot", "picture.png"])
    assert "`plot` extra" in capsys.readouterr().err


LATER = """
import logging, sys
logging.basicConfig(level=logging.INFO, stream=sys.stdout)
import sarc_mf
from asv_benchmarks import bench_gallery
from asv_benchmarks.support import cases
for case in map(cases.build, bench_gallery.SMALL[: int(sys.argv[1])]):
    sarc_mf.solve(case.problem, case.x0, max_iter=5)
"""


@pytest.mark.sweep
def test_compile_leaves_nothing_to_compile(tmp_path):
    def announcements(*arguments):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        root = Path(__file__).parent.parent
        output = subprocess.check_output([sys.executable, *arguments], env=environment, text=True, cwd=root)
        return output.count("Compiling kernels")

    assert announcements("-c", LATER, "1") == 1
    announcements("-m", "sarc_mf", "compile")
    assert announcements("-c", LATER, "99") == 0
