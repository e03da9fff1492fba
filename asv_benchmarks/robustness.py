"""Run further CUTEst problems, perturbed starts and the Hock-Schittkowski set, for docs/small-problems.md."""

import sys
from collections import Counter

import numpy as np

import sarc_mf

from .support import no_derivatives, pages, testsets
from .support.reference import Reference
from .support.small_runs import ipopt, ours, run, trust_constr

SOLVERS = {
    "default": ours(),
    "default, operators": ours(operators=True),
    "trust-constr": trust_constr,
    "Ipopt": ipopt,
}


def write(block: str, problems: list[Reference]) -> None:
    rows = []
    for label, solver in SOLVERS.items():
        runs = [run(solver, problem) for problem in problems]
        row: list[object] = [label, f"{sum(r.solved for r in runs)} of {len(runs)}"]
        if label.startswith("default"):
            endings = Counter(r.status for r in runs if not r.solved)
            others = {p.name for p, r in zip(problems, runs, strict=True) if not r.solved and r.status != "infeasible"}
            listed = ", ".join(f"{count} {status}" for status, count in endings.most_common()) or "none"
            row += [sum(r.false_success for r in runs), listed, ", ".join(sorted(others)) or "none"]
        rows.append([*row, "", "", ""][:5])
    header = ["solver", "solved", "false successes", "other endings", "neither solved nor infeasible"]
    pages.publish("small-problems.md", block, pages.table(header, rows))


def write_without_derivatives() -> None:
    problems, rows = [testsets.load(name) for name in testsets.all_hock_schittkowski()], []
    for label, method in (("sarc_mf", sarc_mf.sarc), ("SLSQP", "SLSQP"), ("trust-constr", "trust-constr")):
        runs = [no_derivatives.run(method, problem) for problem in problems]
        calls, seconds = np.median([(r.calls, r.seconds) for r in runs], axis=0)
        solved, false = sum(r.solved for r in runs), sum(r.false_success for r in runs)
        rows.append([label, f"{solved} of {len(runs)}", false, f"{calls:.0f}", f"{1e3 * seconds:.0f} ms"])
    header = ["solver", "solved", "successes that are not", "median calls of f", "median time"]
    pages.publish("small-problems.md", "no derivatives", pages.table(header, rows))


def main() -> None:
    write_without_derivatives()
    if "--no-derivatives" in sys.argv:
        return
    write("further", [testsets.load(name) for name in testsets.further_cutest()])
    write(
        "perturbed",
        [testsets.load(name).perturbed(seed) for name in testsets.small_table() for seed in range(10)],
    )
    write("bounded", [testsets.load(name) for name in testsets.hock_schittkowski()])


if __name__ == "__main__":
    main()
