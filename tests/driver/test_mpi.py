"""Real mpiexec jobs. The expected answers are those of the same problems solved without MPI."""

import functools
import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sarc_mf._linalg.space import _BLOCK_ENTRIES

ROOT = Path(__file__).parents[2]
MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))

pytestmark = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="mpi4py or mpiexec is missing"
)
needs_petsc = pytest.mark.skipif(
    not importlib.util.find_spec("petsc4py"), reason="petsc4py is missing, so PETSc is not tested"
)
all_sizes = pytest.mark.parametrize("ranks", [2, *(pytest.param(n, marks=pytest.mark.sweep) for n in (1, 3))])


def mpiexec(ranks, script, *arguments):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, str(ROOT / script), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, stdin=subprocess.DEVNULL)


def job(ranks, *arguments):
    finished = mpiexec(ranks, "tests/mpi_jobs.py", *arguments)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout.splitlines()[-1])


@functools.cache
def serial():
    return job(1, "serial_solves")[0]


@all_sizes
def test_ranks_reach_the_serial_optimum(ranks):
    answers = job(ranks, "solves")
    for name, expected in serial().items():
        each = [answer[name] for answer in answers]
        assert {(a["status"], a["fun"], a["nit"]) for a in each} == {("converged", each[0]["fun"], each[0]["nit"])}, (
            name
        )
        assert each[0]["fun"] == pytest.approx(expected["fun"], abs=1e-8), name
        assert_allclose(np.concatenate([a["y"] for a in each]), expected["y"], atol=1e-4, err_msg=name)
        if name != "sr1":  # Its path hangs on rounding.
            assert abs(each[0]["nit"] - expected["nit"]) <= 1, name


@all_sizes
@pytest.mark.sweep
def test_every_rank_makes_the_same_decision(ranks):
    answers = job(ranks, "decisions")
    for answer in answers:
        assert (answer["stop"]["status"], answer["stop"]["nit"]) == ("stopped_by_user", 2)
        assert answer["time"]["status"] == "time_limit"
        for name, value in answer.items():
            if isinstance(value, dict):
                assert value["nit"] == answers[0][name]["nit"], name
            if name.startswith("NaN"):
                assert value["fun"] == pytest.approx(serial()["blocks"]["fun"], abs=1e-8), name
            if name.startswith("crash"):
                own = "" if answer is answers[-1] else f"RuntimeError: rank {ranks - 1} raised "
                assert value == f"{own}ZeroDivisionError: the mesh is tangled", name
        complaints = {
            "shape": "gradient has shape",
            "x0": "x0 is not finite",
            "bounds": "at index 0",
            "metric": "expected a positive",
            "pyamg": "pass a preconditioner",
            "differences": "supply it",
            "wrong check": "multiplier's sign",
        }
        assert [name for name, words in complaints.items() if words not in answer[name]] == []
        assert answer["right check"]


def test_only_rank_0_prints():
    assert mpiexec(3, "tests/mpi_jobs.py", "verbose").stdout.count("optimality") == 1


@pytest.mark.parametrize(
    ("kind", "rank", "write", "first"),
    [("blocks", 1, 3, 2), ("blocks", 0, 6, 2), ("bounds", 2, 5, 4)],
)
@pytest.mark.sweep
def test_checkpoint_survives_a_rank_that_dies_while_writing(kind, rank, write, first, tmp_path):
    """The other ranks have written their next parts. Rank 0's even writes are those of the index."""
    path = tmp_path / "solve.npz"
    assert mpiexec(3, "tests/mpi_jobs.py", "checkpointed", path, kind, rank, write).returncode != 0
    assert all("written by 3 MPI ranks" in answer["error"] for answer in job(2, "checkpointed", path, kind))
    for answer in job(3, "checkpointed", path, kind):
        assert (answer["status"], answer["first"]) == ("converged", first)
        assert answer["fun"] == pytest.approx(serial()[kind]["fun"], abs=1e-8)
    assert len(os.listdir(tmp_path)) == 4


@pytest.mark.parametrize("name", ["ranks_v1.npz", "ranks_v2.npz", "ranks_v3.npz", "ranks_v4.npz"])
def test_stored_files_of_two_ranks(name, tmp_path):
    """They were written after two iterations, and must open for good."""
    for file in (ROOT / "tests" / "data").glob(f"{name}*"):
        shutil.copy(file, tmp_path)
    answer = job(2, "checkpointed", tmp_path / name)[0]
    assert (answer["status"], answer["first"]) == ("converged", 3)


@all_sizes
def test_sensitivities_agree_with_solves(ranks):
    answer = job(ranks, "sensitivities")[0]
    assert max(answer["errors"]) < 1e-4 and answer["active"] > 0


@needs_petsc
@pytest.mark.parametrize("ranks", [1, 2])
def test_petsc_matrices_get_multigrid_and_matching(ranks):
    answers = job(ranks, "petsc_multigrid", 20)[0]
    for success, path, cycles, iterations, used_petsc in answers:
        assert success and path == "matching" and 0 < cycles < 120 and iterations < 60
        assert used_petsc == (ranks > 1)


@needs_petsc
@pytest.mark.parametrize(("ranks", "side"), [(2, 56), (2, 16), pytest.param(3, 56, marks=pytest.mark.sweep)])
def test_petsc_matrices_keep_every_feature(ranks, side):
    """The reference is one process with SciPy's matrices. The smaller grid is too small for KKT multigrid."""
    alone, answers = job(1, "petsc_paths", side, "alone")[0], job(ranks, "petsc_paths", side)[0]
    for name, answer in answers.items():
        assert answer["solved"], name
        assert answer["values"] == pytest.approx(alone[name]["values"], abs=1e-7), name
        assert answer["response"] == pytest.approx(alone[name]["response"], rel=1e-2), name
        assert answer["nit"][0] <= 1.5 * alone[name]["nit"][0] + 2 and answer["nit"][1] < answer["nit"][0], name
    for name in ("state bound", "and a budget"):
        assert answers[name]["path"] == ("KKT multigrid" if side > 16 else "KKT factors")
        assert ("MUMPS" in answers[name]["advice"]) == (side == 16)


@needs_petsc
@all_sizes
def test_least_squares_with_a_stepper(ranks):
    expected = pytest.approx(job(1, "stepper_fit", "alone")[0][1], rel=1e-8)
    assert job(ranks, "stepper_fit") == ranks * [[True, expected, True]]


@needs_petsc
def test_iterative_holds_across_ranks():
    """Each pair of a state and its control leaves (1 − a)² / (1 + a²), where a is their entry in the block."""
    entries = 2.0 + np.arange(16)
    least = pytest.approx(np.sum((1 - entries) ** 2 / (1 + entries**2)))
    auto, iterative = job(2, "petsc_without_factors")[0]
    assert [auto[:2], iterative[:2]] == 2 * [[True, least]]
    assert auto[2] > 0 == iterative[2]


def test_objective_that_is_not_summed_is_named_and_a_small_one_is_solved():
    for answer in job(2, "unsummed"):
        assert "sum over all ranks" in answer["message"]
        assert answer["tiny"]["status"] == "converged"
        assert answer["tiny"]["y"] == pytest.approx(answer["plain"]["y"], abs=1e-4)


def test_mpi4py_example():
    """The gallery has no such problem, so one rank is the reference for two."""
    one, two = (
        next(line for line in mpiexec(n, "examples/mpi_slices.py").stdout.splitlines() if line.startswith("objective"))
        for n in (1, 2)
    )
    assert float(two.split()[1]) == pytest.approx(float(one.split()[1]), abs=1e-8)


@needs_petsc
def test_petsc_example_and_adapter():
    answers = {ranks: job(ranks, "petsc", 32) for ranks in (1, 2, 3)}
    for answer in (each for group in answers.values() for each in group):
        assert answer["fun"] == pytest.approx(0.4516990549, abs=1e-8)  # The gallery's semilinear3d.
        assert abs(answer["nit"] - answers[1][0]["nit"]) <= 1
        assert answer["adapter"] < 1e-10
        assert "from_petsc" in answer["raw"]
    assert all(answer["peak"] < 0.6 * answers[1][0]["peak"] for answer in answers[2])
    fixed = 2 * 8 * _BLOCK_ENTRIES  # Lanczos's two bases begin with a block each.
    assert all(answer["peak"] - fixed < 0.8 * (answers[2][0]["peak"] - fixed) for answer in answers[3])
    assert "0.4516990549" in mpiexec(2, "examples/petsc_multigrid.py", 32).stdout
