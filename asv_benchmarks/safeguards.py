"""What each safeguard is worth over whole sets. The arguments are parts of their names; by default all are measured.

A safeguard earns its place if some set loses problems without it, or takes clearly more steps.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np

import sarc_mf
from sarc_mf import gallery

from .support import pages, planted, testsets
from .support.sparse import runs as sparse
from .support.switches import SWITCHES

TIME_LIMIT = 5.0
Outcome = tuple[bool, int]  # Whether it is solved, and its steps with those of Lanczos.


def _outcome(result: sarc_mf.Result) -> Outcome:
    return result.success, 1 + result.nit + result.counts.lanczos_steps // 10


def _small(name: str, seed: int | None = None, **form: Any) -> Outcome:
    reference = testsets.load(name) if seed is None else testsets.load(name).perturbed(seed)
    return _outcome(sarc_mf.solve(reference.watched().problem(**form), reference.x0, time_limit=TIME_LIMIT))


def _planted(seed: int) -> Outcome:
    run = planted.run(planted.Recipe.drawn(seed, 600), time_limit=TIME_LIMIT)
    return run.is_solved, _outcome(run.result)[1]


def _gallery(name: str) -> Outcome:
    case = gallery.CASES[name]()
    return _outcome(sarc_mf.solve(case.problem, case.x0, tol=1e-8, time_limit=4 * TIME_LIMIT))


def _sparse(label: str) -> Outcome:
    run = sparse.ours(label, sparse.build(label))
    return run.solved, 1 + run.iterations


def _sets() -> dict[str, list[Callable[[], Outcome]]]:
    equalities, limited = [*testsets.small_table(), *testsets.further_cutest()], testsets.hock_schittkowski()
    each = functools.partial
    return {
        "equalities": [each(_small, name, seed) for name in equalities for seed in (None, 0, 1)],
        "limits": [each(_small, name) for name in limited],
        "operators": [each(_small, name, operators=True) for name in limited],
        "secants": [each(_small, name, hessian=False) for name in limited],
        "planted": [each(_planted, seed) for seed in range(60)],
        "gallery": [each(_gallery, name) for name in gallery.CASES],
        "sparse": [each(_sparse, label) for label in sparse.labels()[::5]],
    }


def _outcomes(safeguard: str | None) -> dict[str, list[Outcome]]:
    with contextlib.ExitStack() as stack:
        for change in SWITCHES[safeguard] if safeguard else ():
            stack.enter_context(mock.patch.object(*change))
        return {name: [solve() for solve in solves] for name, solves in _sets().items()}


def _loss(default: list[Outcome], without: list[Outcome]) -> str:
    """The change in the number solved, and the geometric mean of the steps' ratios."""
    ratios = [b[1] / a[1] for a, b in zip(default, without, strict=True) if a[0] and b[0]]
    change = sum(each[0] for each in without) - sum(each[0] for each in default)
    return f"{change:+d}, {np.exp(np.mean(np.log(ratios))):.2f}"


def main() -> None:
    names = [name for name in SWITCHES if not sys.argv[1:] or any(part in name for part in sys.argv[1:])]
    with ProcessPoolExecutor(2) as pool:
        default, *others = pool.map(_outcomes, [None, *names])
    rows = [[name, *(_loss(default[key], own[key]) for key in own)] for name, own in zip(names, others, strict=True)]
    print(pages.table(["without", *default], rows))


if __name__ == "__main__":
    main()
