"""The choice of solver, asked about structures that are only described."""

import dataclasses
import functools
import operator
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sarc_mf
from sarc_mf import gallery
from sarc_mf._linalg import formulations as events
from sarc_mf._linalg import select as table
from sarc_mf._linalg.direct.analysis import Forecast
from sarc_mf._linalg.formulations import History
from sarc_mf._linalg.select import DIRECT, TABLE, select

slow, failed = (functools.partial(operator.methodcaller, name) for name in ("slowed", "failing"))
PAGE = (Path(__file__).parents[2] / "docs" / "solvers.md").read_text("utf-8")
MESH, BAND = Forecast(1e8, 1e6, 1e6, is_banded=False), Forecast(1e5, 1e4, 1e4, is_banded=True)
NETWORK, VAST = dataclasses.replace(MESH, is_shallow=True), dataclasses.replace(MESH, entries=1e10)
# A large sparse problem with nothing to exploit.
PLAIN = {
    "is_assembled": True,
    "is_distributed": False,
    "has_gpu_jacobian": False,
    "has_gpu_matrices": False,
    "shape": (20_000, 40_000),
    "has_barrier": False,
    "has_bounds": False,
    "has_state_block": False,
    "hessian_form": "sparse",
    "has_full_jacobian": False,
    "has_assembled_metrics": True,
    "suits_dense_factors": False,
    "jacobian_forecast": MESH,
    "kkt_forecast": MESH,
    "is_elliptic": False,
    "has_costly_saddle_point": False,
    "has_thin_control": False,
    "has_bounded_state": False,
    "has_bounded_control": False,
    "states": 20_000,
    "can_match": False,
}
BOUNDS, PDE = {"has_barrier": True, "has_bounds": True}, {"has_state_block": True}
BOUNDED_STATE = {**PDE, **BOUNDS, "has_bounded_state": True}
# For each row of the table, what leads to it.
CASES = [
    ({**BOUNDS, "shape": (10, 20)}, []),
    ({"shape": (10, 20)}, [slow(events.COSTLIER_THAN_DENSE)]),
    ({**PDE, "can_match": True}, []),
    ({**PDE, "kkt_forecast": BAND}, []),
    ({**PDE, "is_elliptic": True, "has_thin_control": True}, []),
    ({**PDE, "has_costly_saddle_point": True}, []),
    ({**PDE, **BOUNDS, "can_match": True}, []),
    ({**BOUNDED_STATE, "is_assembled": False, "has_gpu_jacobian": True}, []),
    ({**PDE, "is_elliptic": True}, [slow(events.COSTLIER_THAN_SPARSE)]),
    (BOUNDED_STATE, []),
    ({**BOUNDED_STATE, "can_match": True, "hessian_form": None}, []),
    ({"hessian_form": None}, []),
    ({**BOUNDED_STATE, "kkt_forecast": VAST, "jacobian_forecast": VAST}, []),
    ({"is_assembled": False}, []),
]
FORMULATIONS = sorted({row.formulation for row in TABLE})
WAYS = [events.COSTLIER_THAN_SPARSE, events.COSTLIER_THAN_DENSE, events.SLOW_KRYLOV]
any_events = st.lists(
    st.one_of(
        st.sampled_from([name for name in FORMULATIONS if name != events.ITERATIVE]).map(failed),
        st.sampled_from(WAYS).map(slow),
        st.just(History.at_new_point),
    ),
    max_size=5,
)
options = st.sampled_from(["auto", "direct", "iterative"])


def structure(changes):
    return SimpleNamespace(**{**PLAIN, **changes})


def history_of(*happened):
    history = History()
    for event in happened:
        history = event(history)
    return history


@pytest.mark.parametrize("place", range(len(TABLE)))
def test_each_row_is_the_first_for_some_problem(place):
    changes, happened = CASES[place]
    history = dataclasses.replace(history_of(*happened), cause="")
    assert select(structure(changes), history, "auto") == (TABLE[place].formulation, TABLE[place].problem)


def test_table_in_the_docs_is_the_one_in_the_code():
    rows = re.findall(r"^\| (\d+) \| (.+?) \| (.+?) \|$", PAGE, re.MULTILINE)
    assert rows == [(str(place), row.problem, row.formulation) for place, row in enumerate(TABLE, 1)]
    gates = table.DENSE_SIZE, table.SPARSE_SIZE, table.MULTIGRID_SIZE, table.QUICK_LANCZOS
    assert tuple(map(int, re.findall(r"\*\*(\d+)\*\*", PAGE))) == gates


@given(st.sampled_from(CASES), any_events, options)
def test_choice_heeds_the_option_and_the_failures(case, happened, option):
    history, described = history_of(*happened), structure(case[0])
    name = select(described, history, option).formulation
    assert name not in history.failed
    assert option != "iterative" or name not in DIRECT
    assert (option != "direct" and not history.pause) or name in {*DIRECT, events.ITERATIVE}
    assert (vars(described), history) == (vars(structure(case[0])), history_of(*happened))


@given(st.sampled_from(CASES), options)
def test_failures_end_at_the_last_row(case, option):
    history, tried = history_of(*case[1]), []
    while (name := select(structure(case[0]), history, option).formulation) != events.ITERATIVE:
        assert name not in tried
        tried.append(name)
        history = history.failing(name)


def test_factors_that_would_fill_wait_for_lsqr():
    network = {"kkt_forecast": NETWORK, "jacobian_forecast": NETWORK}
    assert select(structure(network), History(), "auto").formulation == events.ITERATIVE
    assert select(structure(network), history_of(slow(events.SLOW_KRYLOV)), "auto").formulation == events.KKT_FACTORS
    assert select(structure(network | BOUNDS), History(), "auto").formulation == events.ITERATIVE


def test_state_block_is_tried_again_after_ever_longer_pauses():
    history, pauses = History(), []
    for _ in range(3):
        history, points = history.failing(events.STATE_CONTROL), 0
        while select(structure(PDE), history, "auto").formulation != events.STATE_CONTROL:
            history, points = history.at_new_point(), points + 1
        pauses.append(points)
    assert pauses == [1, 4, 16]


def test_hessian_is_not_asked_for_where_no_row_needs_it():
    for changes in ({"shape": (10, 20), "suits_dense_factors": True}, {"is_assembled": False}):
        described = structure(changes)
        del described.hessian_form, described.can_match
        assert select(described, History(), "auto").formulation in (events.FACTORISED, events.ITERATIVE)


@pytest.mark.parametrize(
    ("name", "size", "expected"),
    [("semilinear2d", 70, "matching"), ("bounded_control", 70, "state/control"), ("bounded_state", 8, "dense KKT")],
)
def test_real_problems_get_their_rows(name, size, expected):
    case = gallery.CASES[name](size)
    first = sarc_mf.solve(case.problem, np.asarray(case.x0), max_iter=0).history[0]
    assert first.projector.startswith(expected)
