"""Solves on a GPU, which are skipped where there is none; and the gain from many cores."""

import os
import subprocess
import sys
import tempfile
import time

from sarc_mf import gallery

from .support import on_gpu


def _require_gpu() -> None:
    try:
        gallery.semilinear2d(2, device="gpu")
    except ImportError as error:
        raise NotImplementedError from error  # So asv skips the benchmark.


class Warm:
    params, param_names, timeout = on_gpu.GALLERY + on_gpu.ADAPTED, ["problem"], 300

    def setup(self, label: str) -> None:
        _require_gpu()
        self.arguments = on_gpu.built(label, "gpu")
        on_gpu.solved(*self.arguments)

    def time_solve(self, label: str) -> None:
        on_gpu.solved(*self.arguments)

    def track_gigabytes(self, label: str) -> float:
        return sys.modules["cupy"].get_default_memory_pool().total_bytes() / 1e9


class FirstRun:
    timeout = 300

    def setup(self) -> None:
        _require_gpu()

    def track_seconds(self) -> float:
        with tempfile.TemporaryDirectory() as empty:
            began, command = time.perf_counter(), [sys.executable, "-m", "sarc_mf", "semilinear2d", "--device", "gpu"]
            subprocess.run(command, env=os.environ | {"CUPY_CACHE_DIR": empty}, check=True, capture_output=True)
            return time.perf_counter() - began


class Cores:
    params, param_names, timeout = [2, 16], ["threads"], 300

    def setup(self, threads: int) -> None:
        if threads > (os.cpu_count() or 1):
            raise NotImplementedError
        os.environ["OMP_NUM_THREADS"] = str(threads)
        self.arguments = on_gpu.built("semilinear2d 1024", "cpu")
        on_gpu.solved(*self.arguments)

    def time_solve(self, threads: int) -> None:
        on_gpu.solved(*self.arguments)
