"""A sample of the robustness set. No run that data/sparse_set.csv records as solved may be lost."""

import csv

import pytest

from asv_benchmarks.support import testsets

pytest.importorskip("casadi")
from asv_benchmarks.support.sparse import runs

SLOW_TO_BUILD = ("electrons", "tetrahedra", "cantilever", "dirichlet", "henon", "lane_emden")
MOST_ITERATIONS = 200  # Longer runs wander, and rounding decides where to.

with (testsets.DATA / "sparse_set.csv").open() as file:
    RECORD = {row["label"]: row for row in csv.DictReader(file)}
SAMPLE = [
    label
    for label, row in RECORD.items()
    if row["status"] == "solved" and int(row["iterations"]) <= MOST_ITERATIONS and not label.startswith(SLOW_TO_BUILD)
][::3]


def test_record_is_of_the_whole_set():
    assert list(RECORD) == runs.labels()


@pytest.mark.parametrize("label", SAMPLE)
def test_solved_run_stays_solved(label):
    assert runs.ours(label, runs.build(label)).solved


@pytest.mark.parametrize(
    ("label", "objective"),
    [
        ("chain 3200", 5.068484),
        ("car 100", 8.089766),
        ("shuttle 171", -0.5976835),
        ("gravity_turn 70", 9.644375),
        ("mountain_car 100", 102.4235),
        ("double_pipe 12", 20.88011),
    ],
)
def test_ipopts_minimum_in_at_most_twice_its_iterations(label, objective):
    programme = runs.build(label)
    ours, ipopt = runs.ours(label, programme), runs.ipopt(programme)
    assert ours.solved
    assert ours.objective == pytest.approx(objective, rel=1e-5)
    assert ours.iterations <= 2 * ipopt.iterations
