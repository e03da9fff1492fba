"""The paper's table."""

from .support import small_runs, testsets


class Table:
    params = ["matrices", "operators"]
    param_names = ["derivatives"]
    number, repeat, rounds, warmup_time = 1, 1, 1, 0

    def setup(self, form: str) -> None:
        self.problems = [testsets.load(name) for name in testsets.paper_table()]
        self.solver = small_runs.ours(operators=form == "operators")

    def time_table(self, form: str) -> None:
        for problem in self.problems:
            self.solver(problem.watched())

    def track_trial_points(self, form: str) -> int:
        return sum(small_runs.run(self.solver, problem).trial_points for problem in self.problems)
