"""What a solve tells of itself: the table, the times, the advice and the plot."""

import dataclasses
import re
import time

import numpy as np
import pytest
import scipy.optimize

import sarc_mf
from sarc_mf import gallery

from ..helpers import assembled, products_only, reformed
from ..method.test_bounds import operator_blocks
from ..method.test_method_cases import badly_scaled

CASE = gallery.semilinear2d(12)


def printed(capsys, problem, x0, **options):
    return sarc_mf.solve(problem, x0, verbose=True, **options), capsys.readouterr().out.splitlines()


@pytest.mark.parametrize("name", ["semilinear2d", "bounded_control", "heat_sink"])
def test_table_fits_and_holds_the_history(name, capsys):
    case = gallery.CASES[name](12 if name == "heat_sink" else 70)
    result, lines = printed(capsys, case.problem, case.x0)
    assert max(map(len, lines)) <= 120
    headings = lines[0].split()
    rows = [dict(zip(headings, line.split(), strict=False)) for line in lines if re.match(r" *\d", line)]
    assert [int(row["evals"]) for row in rows] == [row.evaluations for row in result.history]
    assert [float(row["time"]) for row in rows] == pytest.approx([row.time for row in result.history], rel=1e-2)
    assert ("mu" in headings) == (case.problem.bounds is not None) == (result.history[1].mu > 0)
    assert lines[2].strip().startswith("linear solver: " + result.history[0].projector)
    assert name == "heat_sink" or any(re.fullmatch(r" *(shifted )?state block: multigrid", line) for line in lines)


def test_history_counts_up():
    case = gallery.bounded_control(12)
    result = sarc_mf.solve(case.problem, case.x0)
    times, evaluations, mus = ([getattr(row, name) for row in result.history] for name in ("time", "evaluations", "mu"))
    assert times == sorted(times) and 0 < times[-1] <= result.time
    assert evaluations == sorted(set(evaluations)) and evaluations[-1] == result.nfev
    assert mus[-1] < 1e-4 * mus[0]


def test_problem_without_constraints_is_not_said_to_have_a_jacobian(capsys):
    _, lines = printed(capsys, sarc_mf.Problem(lambda x: x @ x, lambda x: 2 * x), [1.0, 2.0])
    assert "there are no constraints" in lines[2]
    assert "Jacobian" not in "".join(lines)


@pytest.mark.parametrize("name", ["objective", "gradient", "constraints", "jacobian", "hessian"])
def test_time_goes_to_the_callback_that_took_it(name):
    def slow(*arguments):
        time.sleep(0.01)
        return getattr(CASE.problem, name)(*arguments)

    result = sarc_mf.solve(dataclasses.replace(CASE.problem, **{name: slow}), CASE.x0)
    assert result.times[name] >= 0.01 * getattr(result.counts, name)
    assert {"set-up", "linear solves", "final checks"} <= result.times.keys()
    assert sum(result.times.values()) <= result.time
    assert re.search(rf"{name} [\d.]+ s", str(result))


def test_time_between_steps_is_not_the_solvers():
    solver = sarc_mf.Solver(CASE.problem, CASE.x0)
    time.sleep(0.05)
    result = solver.result()
    assert sum(result.times.values()) <= result.time - 0.05


def test_products_are_timed_under_their_operator():
    times = sarc_mf.solve(reformed(CASE.problem, operator_blocks), CASE.x0).times
    assert {"products with hessian", "products with jacobian's state block"} <= times.keys()


def slow_paths():
    case = gallery.semilinear2d(24)
    no_copies = {"recover_sparsity": False, "max_iter": 3}

    def bare_blocks(jacobian):
        return sarc_mf.StateControlJacobian(products_only(jacobian.state), jacobian.control)

    return {
        "Supply the gradient": (sarc_mf.Problem(scipy.optimize.rosen), np.zeros(40), {"max_iter": 5}),
        "jacobian_preconditioner": (reformed(case.problem, lambda j: products_only(assembled(j))), case.x0, no_copies),
        "StateControlJacobian a preconditioner": (reformed(case.problem, bare_blocks), case.x0, no_copies),
        "hessian_preconditioner": (*badly_scaled(500, lambda d: products_only(np.diag(d))), no_copies),
    }


@pytest.mark.parametrize("words", slow_paths())
def test_slow_path_gets_one_sentence_of_advice(words):
    problem, x0, options = slow_paths()[words]
    result = sarc_mf.solve(problem, x0, **options)
    assert words in result.advice and result.advice.count(".") == 1
    assert result.advice in str(result)


def test_fast_path_gets_none_even_when_time_runs_out():
    for options in ({}, {"time_limit": 0}):
        result = sarc_mf.solve(CASE.problem, CASE.x0, **options)
        assert not result.advice and "preconditioner" not in result.message


@pytest.mark.parametrize(("against", "field"), [("iteration", "nit"), ("time", "time"), ("evaluations", "evaluations")])
def test_plot_takes_each_axis(against, field):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result = sarc_mf.solve(CASE.problem, CASE.x0)
    axes = result.plot(figure.subplots(), against=against)
    assert list(axes.lines[0].get_xdata()) == [getattr(row, field) for row in result.history]
    with pytest.raises(ValueError, match="against is 'seconds'"):
        result.plot(axes, against="seconds")
