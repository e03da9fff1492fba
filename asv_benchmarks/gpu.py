"""Time solves on a GPU and on its host's cores, for docs/gpu.md."""

import os
from typing import Any

from .support import on_gpu, pages

TOO_LONG_ON_HOST = ["semilinear3d 256", *on_gpu.ADAPTED]


def _timed(label: str, device: str, repeats: int) -> tuple[float, float, int]:
    """The least time, the objective and the number of variables."""
    problem, start = on_gpu.built(label, device)
    runs = ((seconds, result.fun) for seconds, result in (on_gpu.solved(problem, start) for _ in range(repeats)))
    times, objectives = zip(*runs, strict=True)
    if len(set(objectives)) > 1:
        raise RuntimeError(f"{label} has not repeated its bits")
    return min(times), objectives[0], len(start)


def _row(label: str, pool: Any) -> list[str]:
    pool.free_all_blocks()
    seconds, objective, size = _timed(label, "gpu", 4)
    row = [f"`{label}`", f"{size:,}", f"{seconds:.2f}", f"{pool.total_bytes() / 1e9:.1f}"]
    if label in TOO_LONG_ON_HOST:
        return [*row, "", "", ""]
    on_host, expected, _ = _timed(label, "cpu", 1)
    return [*row, f"{on_host:.1f}", f"{on_host / seconds:.0f}", f"{abs(objective / expected - 1):.0e}"]


def main() -> None:
    import cupy  # asv imports every module here, with or without a GPU.

    for label in on_gpu.GALLERY:  # This loads the host's kernels.
        on_gpu.solved(*on_gpu.built(f"{label.split()[0]} {20 if int(label.split()[1]) < 300 else 400}", "cpu"))
    rows = []
    for label in on_gpu.GALLERY + on_gpu.ADAPTED:
        rows.append(_row(label, cupy.get_default_memory_pool()))
        print(*rows[-1], flush=True)
    header = ["problem", "variables", "GPU, s", "GB", "host, s", "ratio", "objectives differ by"]
    card = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    on_all = _timed("semilinear2d 1024", "cpu", 2)[0]
    os.environ["OMP_NUM_THREADS"] = "2"
    on_two = _timed("semilinear2d 1024", "cpu", 2)[0]
    where = f"The card is an {card}, with CuPy {cupy.__version__}. {pages.machine('numba')}"
    cores = f"On the host, `semilinear2d 1024` takes {on_two:.1f} s on two cores, and {on_all:.1f} s on all."
    pages.publish("gpu.md", "gpu", f"{pages.table(header, rows)}\n\n{where}\n{cores}")


if __name__ == "__main__":
    main()
