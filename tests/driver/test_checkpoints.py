import dataclasses
import errno
import functools
import io
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarc_mf
from sarc_mf import Status, gallery
from sarc_mf._driver import migrations

from ..helpers import seeds, swept
from ..method.test_hard_cases import build

DATA = Path(__file__).parents[1] / "data"
CASE = gallery.semilinear2d(8)
ROSENBROCK = build("no constraints")
UNREAD = ("anchor_", "reference_")  # The watchdog's arrays, which versions 1 and 2 kept.


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solve.npz"


def problems():
    circle, infeasible = build("Maratos effect"), build("infeasible")
    limited = dataclasses.replace(circle.problem(), bounds=([0, 0.2], None), constraint_bounds=(-0.5, 0))
    return {
        "rejections": (ROSENBROCK.problem(), ROSENBROCK.x0, {}),
        "watchdog": (build("as many constraints as variables").problem(), ROSENBROCK.x0, {}),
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


@pytest.mark.parametrize("name", swept(["semilinear2d", "bounded_state"], "bounded_state"))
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
        (lambda data: header(format="sarc_mf checkpoint", version=5), CASE, "version 5"),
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


@functools.cache
def stored_solves():
    """Each file in tests/data was written by its version in mid-solve, and must open for good."""
    cases = {name: gallery.CASES[name](6) for name in ("semilinear2d", "bounded_control")}
    small = problems()
    return {
        **{name: (case.problem, case.x0, {}) for name, case in cases.items()},
        "inequality": small["bounds"],
        **{name: small[name] for name in ("watchdog", "restoration", "sr1", "paper")},
    }


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("name", stored_solves())
def test_stored_file_goes_on_as_its_solve_did(name, version, path):
    problem, x0, options = stored_solves()[name]
    shutil.copy(DATA / f"{name}_v{version}.npz", path)
    with np.load(path) as stored:
        x, header = stored["x"], json.loads(bytes(stored["header"]))
    assert header["version"] == version
    opened = sarc_mf.Solver(problem, x0, checkpoint=path, resume=True, **options).result()
    assert opened.status is Status.RUNNING
    assert np.array_equal(opened.x, x[: len(x0)])
    rows = [{key: getattr(row, key) for key in header["history"][0]} for row in opened.history]
    assert json.dumps(rows) == json.dumps(header["history"])
    assert opened.counts.lanczos_steps == header["counts"]["lanczos_steps"]
    assert (opened.sigma, opened.penalty) == (opened.history[-1].sigma, opened.history[-1].penalty)
    result = sarc_mf.solve(problem, x0, tol=1e-8, checkpoint=path, resume=True, **options)
    whole = sarc_mf.solve(problem, x0, tol=1e-8, **options)
    assert result.status is whole.status
    assert_allclose(result.x, whole.x, atol=1e-4)


def test_version_1_file_that_took_1e20_for_a_limit(path):
    problem, x0, _ = stored_solves()["semilinear2d"]
    shutil.copy(DATA / "huge_limits_v1.npz", path)
    limited = dataclasses.replace(problem, bounds=(-1e20, 1e20))
    assert np.array_equal(sarc_mf.Solver(limited, x0, checkpoint=path, resume=True).x, members_of(path)["x"])
    result = sarc_mf.solve(limited, x0, tol=1e-8, checkpoint=path, resume=True)
    assert result.success
    assert_allclose(result.x, sarc_mf.solve(problem, x0, tol=1e-8).x, atol=1e-4)


@pytest.mark.parametrize("name", ["watchdog", "restoration", "sr1"])
def test_migration_gives_the_state_that_version_2_saves(name):
    """Both files hold the same iteration of the same solve."""
    old, new = (json.loads(bytes(members_of(DATA / f"{name}_v{version}.npz")["header"])) for version in (1, 2))
    migrated = migrations.migrated(old["state"], old["arrays"], 1)[0] | {"rules": "default"}
    shared = migrated.keys() & new["state"].keys()
    assert len(shared) > 15
    assert {key: migrated[key] or None for key in shared} == pytest.approx(
        {key: new["state"][key] or None for key in shared}
    )


@pytest.mark.parametrize(("first", "second"), [("paper", "default"), ("default", "paper")])
def test_rules_may_change_between_runs(first, second, path):
    problem, x0, _ = problems()["paper"]
    sarc_mf.solve(problem, x0, rules=first, max_iter=2, checkpoint=path)
    assert_allclose(sarc_mf.solve(problem, x0, rules=second, checkpoint=path, resume=True).x, [1, 0], atol=1e-6)


def members_of(path):
    with np.load(path) as stored:
        return dict(stored)


stored_files = st.tuples(st.sampled_from(sorted(stored_solves())), st.sampled_from([1, 2, 3, 4]))


def opened(name, data):
    """The result that resuming from these bytes starts at; None if they are refused, and left untouched."""
    problem, x0, options = stored_solves()[name]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "solve.npz")
        path.write_bytes(data)
        try:
            return sarc_mf.Solver(problem, x0, checkpoint=path, resume=True, **options).result()
        except ValueError as error:
            assert "It is untouched" in str(error)
            assert path.read_bytes() == data
            return None


@settings(max_examples=400)
@given(stored_files, seeds, st.sampled_from(["flip", "flip in a description", "cut", "overwrite"]))
def test_damaged_bytes_are_refused_or_change_nothing(file, seed, damage):
    original, rng = (DATA / f"{file[0]}_v{file[1]}.npz").read_bytes(), np.random.default_rng(seed)
    data, place = bytearray(original), rng.integers(len(original))
    if damage == "flip in a description":
        place = rng.choice([found.start() for found in re.finditer(b"\x93NUMPY", original)]) + rng.integers(80)
    if damage == "cut":
        del data[place : place + rng.integers(1, len(data))]
    elif damage == "overwrite":
        data[place : place + 8] = rng.bytes(8)
    else:
        data[place] ^= 1 << rng.integers(8)
    if (result := opened(file[0], bytes(data))) is not None:
        expected = opened(file[0], original)
        assert repr([result.history, result.counts]) == repr([expected.history, expected.counts])
        assert np.array_equal(np.r_[result.x, result.multipliers], np.r_[expected.x, expected.multipliers])


@settings(max_examples=200)
@given(stored_files, st.data())
def test_array_of_the_wrong_shape_or_type_is_refused(file, data):
    members = members_of(DATA / f"{file[0]}_v{file[1]}.npz")
    name = data.draw(st.sampled_from(sorted(key for key in members if key != "header" and not key.startswith(UNREAD))))
    array = members[name]
    changes = [np.append(array, [1.0]), array[None], array.astype(np.float32), array.astype(object), None]
    changes += [array[..., 1:], array * np.nan] if array.size else []
    members[name] = changes[data.draw(st.integers(0, len(changes) - 1))]
    assert opened(file[0], archive(**{key: value for key, value in members.items() if value is not None})) is None


@settings(max_examples=300)
@given(stored_files, seeds, st.sampled_from([None, "text", -1, 0, 2.5, math.nan, 10**400, [], {}, True, "missing"]))
def test_any_change_of_the_header_opens_or_is_refused(file, seed, value):
    members, rng = members_of(DATA / f"{file[0]}_v{file[1]}.npz"), np.random.default_rng(seed)
    node = top = json.loads(bytes(members["header"]))
    while True:
        keys = list(node) if isinstance(node, dict) else range(len(node))
        key = "state" if node is top and rng.random() < 0.5 else keys[rng.integers(len(keys))]
        if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.9):
            break
        node = node[key]
    if value == "missing":
        del node[key]
    else:
        node[key] = value
    members["header"] = np.frombuffer(json.dumps(top).encode(), np.uint8)
    result = opened(file[0], archive(**members))
    if value == "missing" and file[1] == 4 and node is top.get("state"):
        assert result is None
    assert result is None or np.isfinite([result.fun, result.sigma, result.penalty]).all()


@pytest.mark.parametrize("name", ["header", "x", "multipliers", "duals"])
@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_member_that_claims_8_gb_is_refused_before_any_allocation(name, compression):
    buffer, claim = io.BytesIO(), io.BytesIO()
    description = {"descr": "|u1" if name == "header" else "<f8", "fortran_order": False, "shape": (10**9,)}
    np.lib.format.write_array_header_1_0(claim, description)
    with zipfile.ZipFile(DATA / "inequality_v2.npz") as source, zipfile.ZipFile(buffer, "w", compression) as target:
        for member in source.namelist():
            target.writestr(member, claim.getvalue() + bytes(10**4) if member == f"{name}.npy" else source.read(member))
    tracemalloc.start()
    try:
        assert opened("inequality", buffer.getvalue()) is None
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_file_that_was_compressed_still_opens():
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **members_of(DATA / "bounded_control_v1.npz"))
    assert opened("bounded_control", buffer.getvalue()).nit == 2
