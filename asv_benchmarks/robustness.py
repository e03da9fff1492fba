"""Run further CUTEst problems, perturbed starts and problems with limits, for docs/small-problems.md."""

from collections import Counter

from .support import pages, testsets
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


def main() -> None:
    write("further", [testsets.load(name) for name in testsets.further_cutest()])
    write(
        "perturbed",
        [testsets.load(name).perturbed(seed) for name in testsets.small_table() for seed in range(10)],
    )
    write("bounded", [testsets.load(name) for name in testsets.hock_schittkowski()])


if __name__ == "__main__":
    main()
