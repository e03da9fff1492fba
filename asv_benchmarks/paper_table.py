"""Run the 75 problems of the paper's Table 1, and write the tables and the profile of docs/small-problems.md."""

import numpy as np

from .support import pages, testsets
from .support.small_runs import Run, ipopt, ours, run, trust_constr

PAGE = "small-problems.md"
SOLVERS = {
    "default": ours(),
    "default, operators": ours(operators=True),
    '`rules="paper"`': ours(rules="paper"),
    "trust-constr": trust_constr,
    "Ipopt": ipopt,
}

Runs = dict[str, dict[str, Run]]


def is_worse(name: str, outcome: Run) -> bool:
    best = testsets.paper_table()[name].objective
    return outcome.solved and outcome.objective > best + 1e-4 * max(1, abs(best))


def cell(name: str, outcome: Run) -> str:
    return f"{outcome.trial_points}{'†' * is_worse(name, outcome)}" if outcome.solved else "failed"


def summary(runs: Runs) -> str:
    rows: list[list[object]] = [
        ["the paper", 75, sum(row.evaluations for row in testsets.paper_table().values()), "", "", "", ""]
    ]
    for solver, outcomes in runs.items():
        solved = [outcome for outcome in outcomes.values() if outcome.solved]
        failed = [name for name, outcome in outcomes.items() if not outcome.solved]
        worse = [name for name, outcome in outcomes.items() if is_worse(name, outcome)]
        seconds = f"{sum(outcome.seconds for outcome in outcomes.values()):.2f}"
        trials = sum(outcome.trial_points for outcome in solved)
        checks = sum(outcome.check_points for outcome in solved) or ""
        rows.append(
            [solver, len(solved), trials, checks, seconds, ", ".join(failed) or "none", ", ".join(worse) or "none"]
        )
    points = ["trial points on those", "points of the derivative check"]
    return pages.table(["solver", "solved", *points, "seconds on all", "failed", "worse minimum"], rows)


def plot_profile(runs: Runs) -> None:
    """The performance profile of Dolan and Moré (2002)."""
    from matplotlib.figure import Figure

    costs = np.array(
        [[max(r.trial_points, 1) if r.solved else np.inf for r in each.values()] for each in runs.values()]
    )
    factors = np.geomspace(1, 32, 300)
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for solver, ratios in zip(runs, costs / costs.min(axis=0), strict=True):
        style = "--" if "," in solver else "-"
        axes.step(factors, (ratios <= factors[:, None]).mean(axis=1), style, where="post", label=solver.strip("`"))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(
        xlabel="trial points, as a multiple of the best solver's",
        ylabel="share of the 75 problems solved",
        ylim=(0, 1.02),
    )
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(pages.DOCS / "pictures" / "profile.png", dpi=100)


def main() -> None:
    table = testsets.paper_table()
    for solver in SOLVERS.values():  # Leave imports out of the times.
        run(solver, testsets.load("HS6"))
    runs = {label: {name: run(solver, testsets.load(name)) for name in table} for label, solver in SOLVERS.items()}
    rows = []
    for name, row in table.items():
        reference, default = testsets.load(name), runs["default"][name]
        sizes = [reference.x0.size, reference.c(reference.x0).size, row.evaluations]
        residuals = [f"{default.violation:.0e}", f"{default.optimality:.0e}"]
        rows.append([name, *sizes, *(cell(name, each[name]) for each in runs.values()), *residuals])
    pages.publish(
        PAGE,
        "table",
        pages.table(["problem", "n", "m", "paper", *runs, "‖c‖, default", "‖Nᵀg‖, default"], rows),
    )
    pages.publish(PAGE, "summary", f"{summary(runs)}\n\n{pages.machine('casadi', 'optiprofiler')}")
    plot_profile(runs)


if __name__ == "__main__":
    main()
