"""Models in other units. `python -m asv_benchmarks.invariance_set` runs them all."""

import pytest

from asv_benchmarks.support import invariance

CHANGES = invariance.changes()


@pytest.mark.parametrize(
    "changes",
    [[each for each in CHANGES if each.size < 4000][::7], pytest.param(CHANGES, marks=pytest.mark.sweep)],
    ids=["quick", "all"],
)
def test_units_change_neither_the_answer_nor_much_of_its_cost(changes):
    assert [str(each) for each in changes if invariance.run(each).is_false] == []
    solved = [each for each in changes if invariance.run(each).is_solved]
    assert len(solved) >= 0.97 * len(changes)
    assert sum(invariance.cost_ratio(each) <= 1.5 for each in solved) >= 0.88 * len(changes)
