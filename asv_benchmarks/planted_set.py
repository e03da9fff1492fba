"""Run problems with planted answers, for docs/robustness.md. The argument is their number, by default 1000."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from .support import pages, planted

TIME_LIMIT = 10.0


def _run(seed: int) -> tuple[str, str, bool, str, float]:
    run = planted.run(planted.Recipe.hard(seed), time_limit=TIME_LIMIT)
    if not run.is_solved:
        print(run.recipe, "|", run.result.status.value, run.fault, flush=True)
    return run.recipe.form, run.result.status.value, run.is_solved, run.fault, run.result.time - TIME_LIMIT


def main() -> None:
    for seed in range(10):  # No limit holds while numba compiles.
        planted.run(planted.Recipe.drawn(seed))
    with ProcessPoolExecutor(2) as pool:
        runs = list(pool.map(_run, range(int(sys.argv[1]) if sys.argv[1:] else 1000)))
    rows = []
    for form in ("matrices", "operators", "first derivatives", "no derivatives"):
        _, statuses, solved, faults, overruns = zip(*(run for run in runs if run[0] == form), strict=True)
        others = Counter(status for status, is_solved in zip(statuses, solved, strict=True) if not is_solved)
        endings = ", ".join(f"{count} {status}" for status, count in others.most_common()) or "none"
        overrun = f"{max(*overruns, 0):.2f} s"
        rows.append([form, f"{sum(solved)} of {len(solved)}", sum(map(bool, faults)), endings, overrun])
    header = ["derivatives", "solved", "wrong statuses", "other endings", "longest overrun"]
    pages.publish("robustness.md", "planted", pages.table(header, rows))


if __name__ == "__main__":
    main()
