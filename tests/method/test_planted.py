"""Seeded problems with planted answers. `python -m asv_benchmarks.planted_set` runs a thousand."""

import pytest

import sarc_mf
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


@pytest.mark.parametrize("seed", [612, 780])
def test_a_stall_at_the_solution_is_no_cause_for_new_units(seed):
    """Units that are measured there lead to a wrong verdict on each."""
    recipe = planted.Recipe.hard(seed)
    run = planted.run(recipe)
    assert not run.fault and run.result.fun == pytest.approx(planted.build(recipe).objective, rel=1e-5)


def test_constraints_that_have_been_met_are_not_called_infeasible():
    """The start is feasible. Then the model drifts, so that no later point is."""
    offset = [-1.0]
    functions = (lambda x: x[0]), (lambda x: [1, 0]), (lambda x: x @ x + offset[0]), (lambda x: 2 * x)
    solver = sarc_mf.Solver(sarc_mf.Problem(*functions), [0.6, 0.8], check_derivatives=False)
    offset[0] = 1.0
    while not solver.done:
        solver.step()
    assert solver.result().status is sarc_mf.Status.STALLED
