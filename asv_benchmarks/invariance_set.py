"""Run models whose units have been changed, for docs/robustness.md."""

from .support import invariance, pages

AS_CHEAP = 1.5


def main() -> None:
    changes, rows = invariance.changes(), []
    for form in (*invariance.FORMS, "all"):
        own = [each for each in changes if form in (each.form, "all")]
        solved = [each for each in own if invariance.run(each).is_solved]
        false = sum(invariance.run(each).is_false for each in own)
        cheap = sum(invariance.cost_ratio(each) <= AS_CHEAP for each in solved)
        rows.append([form, len(own), len(solved), false, cheap])
    header = ["derivatives", "runs", "solved", "false", "as cheap"]
    pages.publish("robustness.md", "invariance", pages.table(header, rows))


if __name__ == "__main__":
    main()
