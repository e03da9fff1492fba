"""Seeded problems with planted answers. `python -m asv_benchmarks.planted_set` runs a thousand."""

import pytest

from asv_benchmarks.support import planted


@pytest.mark.parametrize(
    ("draw", "seeds", "largest", "least_solved"),
    [
        (planted.Recipe.drawn, range(30), 600, 28),
        (planted.Recipe.hard, range(1, 25), 300, 22),
        pytest.param(planted.Recipe.drawn, range(30, 130), 5000, 94, marks=pytest.mark.sweep),
    ],
    ids=["quick", "hard", "large"],
)
def test_no_wrong_status_and_few_failures(draw, seeds, largest, least_solved):
    runs = [planted.run(draw(seed, largest), max_iter=120) for seed in seeds]
    assert [f"{run.recipe}: {run.fault}" for run in runs if run.fault] == []
    assert sum(run.is_solved for run in runs) >= least_solved
