"""The paper's table, and problems without derivatives."""

import numpy as np

import sarc_mf

from .support import no_derivatives, small_runs, testsets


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


class WithoutDerivatives:
    """Medians over a third of the Hock-Schittkowski problems, per SLSQP's."""

    def setup(self) -> None:
        names = [name for name in testsets.all_hock_schittkowski() if name not in no_derivatives.SLOW][::3]
        runs = [
            [no_derivatives.run(method, testsets.load(name)) for name in names] for method in (sarc_mf.sarc, "SLSQP")
        ]
        self.calls, self.time = np.divide(*(np.median([(r.calls, r.seconds) for r in each], axis=0) for each in runs))

    def track_calls(self) -> float:
        return self.calls

    def track_time(self) -> float:
        return self.time
