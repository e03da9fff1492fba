"""Run the robustness set beside Ipopt, for docs/robustness.md and data/sparse_set.csv.

Arguments are beginnings of labels, such as "car 100". With any, nothing is written.
"""

import csv
import sys
from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean

from .support import pages, testsets
from .support.sparse import runs

Pair = tuple[runs.Run, runs.Run]
RECORD = testsets.DATA / "sparse_set.csv"


def _both(label: str) -> Pair:
    programme = runs.build(label)
    pair = runs.ours(label, programme), runs.ipopt(programme)
    print(
        label, *(f"| {run.status} {run.iterations} {run.seconds:.2f} s {run.objective:.7g}" for run in pair), flush=True
    )
    return pair


def _row(part: str, pairs: list[Pair]) -> list[object]:
    ours, ipopts = zip(*pairs, strict=True)
    both = [(a, b) for a, b in pairs if a.solved and b.solved]
    iterations = geometric_mean(max(a.iterations, 1) / max(b.iterations, 1) for a, b in both)
    seconds = geometric_mean(a.seconds / b.seconds for a, b in both)
    solved = [sum(run.solved for run in each) for each in (ours, ipopts)]
    refused = sum(run.status == runs.REFUSED for run in ipopts)
    return [
        part,
        len(pairs),
        *solved,
        refused,
        sum(run.is_false for run in ours),
        f"{iterations:.2f}",
        f"{seconds:.2f}",
    ]


def _record(results: dict[str, Pair]) -> None:
    with RECORD.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        names = "status", "iterations", "objective"
        writer.writerow(["label", *names, *(f"ipopt_{name}" for name in names)])
        for label, pair in results.items():
            cells = (("solved" if run.solved else run.status, run.iterations, f"{run.objective:.7g}") for run in pair)
            writer.writerow([label, *next(cells), *next(cells)])


def main() -> None:
    labels = [label for label in runs.labels() if label.startswith(tuple(sys.argv[1:]) or "")]
    for label in ("steering 800", "car 100", "steering 200 operators"):  # Loading is not timed, for either solver.
        runs.ours(label, programme := runs.build(label))
        runs.ipopt(programme)
    with ProcessPoolExecutor(2) as pool:
        results = dict(zip(labels, pool.map(_both, labels), strict=True))
    if sys.argv[1:]:
        return
    _record(results)
    aside = {label: label.split()[0] in runs.KEPT_ASIDE for label in labels}
    parts = [("tuned on", False), ("kept aside", True)]
    rows = [_row(name, [results[label] for label in labels if aside[label] == side]) for name, side in parts]
    rows.append(_row("all", list(results.values())))
    header = ["part", "runs", "solved", "by Ipopt", "refused by Ipopt", "false verdicts", "iterations", "time"]
    pages.publish("robustness.md", "sparse", pages.table(header, rows) + "\n\n" + pages.machine("numba", "casadi"))


if __name__ == "__main__":
    main()
