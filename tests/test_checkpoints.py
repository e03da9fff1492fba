import dataclasses
import errno
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarc_mf
from sarc_mf import Status, gallery

from .test_hard_cases import build

DATA = Path(__file__).parent / "data"
CASE = gallery.semilinear2d(8)
ROSENBROCK = build("no constraints")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solve.npz"


def problems():
    circle, infeasible = build("Maratos effect"), build("infeasible")
    limited = dataclasses.replace(circle.problem(), bounds=([0, 0.2], None), constraint_bounds=(-0.5, 0))
    return {
        "rejections": (ROSENBROCK.problem(), ROSENBROCK.x0, {}),
        "credit": (build("as many constraints as variables").problem(), ROSENBROCK.x0, {}),
        "restoration": (infeasible.problem(), infeasible.x0, {}),
        "saddle": (build("start at a maximum").problem(), [0, 0, 1], {}),
        "sr1": (ROSENBROCK.problem(hessian=False), ROSENBROCK.x0, {"hessian_approximation": "sr1"}),
        "paper": (circle.problem(), [3, 2], {"rules": "paper"}),
        "bounds": (limited, circle.x0, {}),
    }


@pytest.mark.parametrize("name", problems())
def test_resuming_after_every_iteration_changes_nothing(name, path):
    problem, x0, options = problems()[name]
    whole = sarc_mf.solve(problem, x0, **options)
    for limit in range(whole.nit + 1):
        sarc_mf.solve(problem, x0, checkpoint=path, resume=True, max_iter=limit, **options)
    result = sarc_mf.solve(problem, x0, checkpoint=path, resume=True, **options)
    assert (result.status, result.nit) == (whole.status, whole.nit)
    assert [row.accepted for row in result.history] == [row.accepted for row in whole.history]
    assert_allclose([row.fun for row in result.history], [row.fun for row in whole.history], rtol=1e-6, atol=1e-9)
    assert name != "rejections" or not all(row.accepted for row in whole.history)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("name", ["semilinear2d", "bounded_state"])
@pytest.mark.parametrize("moment", ["os.fsync", "os.replace", "sarc_mf.Solver._conclude"])
def test_killed_process(moment, name, path):
    code = f"""
import os, sarc_mf.gallery
calls, original = [], {moment}
def fatal(*arguments):
    calls.append(1)
    if len(calls) == 3:
        os.kill(os.getpid(), 9)
    return original(*arguments)
{moment} = fatal
case = sarc_mf.gallery.{name}(16)
sarc_mf.solve(case.problem, case.x0, tol=1e-8, checkpoint={str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode not in (0, 1)
    case, fresh = gallery.CASES[name](16), []
    result = sarc_mf.solve(case.problem, case.x0, tol=1e-8, checkpoint=path, resume=True, callback=fresh.append)
    assert result.fun == pytest.approx(sarc_mf.solve(case.problem, case.x0, tol=1e-8).fun, rel=1e-8)
    assert moment == "os.fsync" or fresh[0].nit > 1
    assert os.listdir(path.parent) == [path.name]


def test_full_disk_keeps_the_last_checkpoint_and_the_solve(path, monkeypatch):
    sarc_mf.solve(CASE.problem, CASE.x0, checkpoint=path, max_iter=1)
    before = path.read_bytes()

    def half_written(file, **_):
        file.write(before[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", half_written)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert sarc_mf.solve(CASE.problem, CASE.x0, checkpoint=path, resume=True).success
    with pytest.raises(OSError, match="No space left"):
        sarc_mf.solve(CASE.problem, CASE.x0, checkpoint=path.with_name("new.npz"))
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_existing_file_needs_resume(path):
    path.write_text("a week's work")
    with pytest.raises(FileExistsError, match="resume=True"):
        sarc_mf.solve(CASE.problem, CASE.x0, checkpoint=path)
    assert path.read_text() == "a week's work"


def test_missing_folder_and_lone_resume_are_refused(path):
    with pytest.raises(FileNotFoundError, match="existing folder"):
        sarc_mf.solve(CASE.problem, CASE.x0, checkpoint=path / "solve.npz")
    with pytest.raises(ValueError, match="without a checkpoint"):
        sarc_mf.solve(CASE.problem, CASE.x0, resume=True)


def archive(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def header(**fields):
    return archive(header=np.frombuffer(json.dumps(fields).encode(), np.uint8))


@pytest.mark.parametrize(
    ("change", "case", "complaint"),
    [
        (lambda data: data[: len(data) // 2], CASE, "truncated"),
        (lambda data: data[:-1], CASE, "truncated"),
        (lambda data: b"", CASE, "truncated"),
        (lambda data: data[:-1500] + bytes([data[-1500] ^ 1]) + data[-1499:], CASE, "damaged"),
        (lambda data: b"x,y\n1,2\n", CASE, "not a sarc_mf checkpoint"),
        (lambda data: archive(x=np.zeros(3)), CASE, "not a sarc_mf checkpoint"),
        (lambda data: archive(header=np.array([{}])), CASE, "not a sarc_mf checkpoint"),
        (lambda data: header(format="other", version=1), CASE, "not sarc_mf's"),
        (lambda data: header(format="sarc_mf checkpoint", version=2), CASE, "version 2"),
        (bytes, gallery.semilinear2d(9), "variables = 128, but this problem has 162"),
        (bytes, gallery.semilinear2d(8, beta=1e-3), "another problem"),
        (bytes, gallery.bounded_control(8), "limits"),
    ],
)
def test_unfit_file_is_refused_and_untouched(change, case, complaint, path):
    sarc_mf.solve(CASE.problem, CASE.x0, checkpoint=path, max_iter=1)
    path.write_bytes(data := change(path.read_bytes()))
    with pytest.raises(ValueError, match=complaint):
        sarc_mf.solve(case.problem, case.x0, checkpoint=path, resume=True)
    assert path.read_bytes() == data


def test_exception_in_a_callback_loses_no_iteration(path):
    def interrupt(progress):
        if progress.nit == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sarc_mf.solve(CASE.problem, CASE.x0, checkpoint=path, callback=interrupt)
    assert sarc_mf.Solver(CASE.problem, CASE.x0, checkpoint=path, resume=True).result().nit == 2


@pytest.mark.parametrize("name", ["semilinear2d", "bounded_control"])
def test_version_1_file(name, path):
    """Each was written after two iterations at size 6, and must open for good."""
    shutil.copy(DATA / f"{name}_v1.npz", path)
    case = gallery.CASES[name](6)
    with np.load(path) as stored:
        x, rows = stored["x"], json.loads(bytes(stored["header"]))["history"]
    opened = sarc_mf.Solver(case.problem, case.x0, checkpoint=path, resume=True).result()
    assert (opened.status, opened.nit) == (Status.RUNNING, 2)
    assert np.array_equal(opened.x, x)
    assert [row.fun for row in opened.history] == [row["fun"] for row in rows]
    result = sarc_mf.solve(case.problem, case.x0, tol=1e-8, checkpoint=path, resume=True)
    assert result.fun == pytest.approx(sarc_mf.solve(case.problem, case.x0, tol=1e-8).fun, rel=1e-8)
