"""The published benchmarks of optimal control, and of COPS."""

import sarc_mf

from .support import published


class Published:
    params = published.LABELS
    param_names = ["problem"]
    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self, label: str) -> None:
        self.problem, self.x0 = published.build(label)
        sarc_mf.solve(self.problem, self.x0, max_iter=1)  # Loads the kernels.

    def time_solve(self, label: str) -> None:
        sarc_mf.solve(self.problem, self.x0)

    def peakmem_solve(self, label: str) -> None:
        sarc_mf.solve(self.problem, self.x0)

    def track_iterations(self, label: str) -> int:
        return sarc_mf.solve(self.problem, self.x0).nit
