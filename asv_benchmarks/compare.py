"""Run the peers beside sarc_mf, and write the tables and the plot of docs/performance.md."""

import argparse
import dataclasses
import functools
import itertools
import math
import subprocess
import sys
from typing import Any

import pyamg
import scipy.sparse

import sarc_mf

from . import (
    bench_assimilation,
    bench_kernels,
    bench_products,
    bench_sequences,
    bench_startup,
    factorisations,
    headline,
    ipopt_runs,
)
from .support import cases, pages, reduced
from .support.large_runs import Run, best_run
from .support.reference import products_only

PAGE = "performance.md"
PEERS = ("Ipopt", "ROL", "trust-constr")
CASES = {
    "semilinear2d 8": PEERS,
    "semilinear2d 64": PEERS,
    "semilinear2d 256": PEERS,
    "semilinear2d 1024": ("Ipopt",),
    "semilinear3d 32": ("Ipopt", "ROL"),
    "semilinear2d 256 beta=1e-8": ("Ipopt",),
    "semilinear2d 256 sparse": ("Ipopt",),
}
SCALING = ["semilinear2d 316", "semilinear2d 1000", "semilinear3d 46", "semilinear3d 100", "semilinear3d 171"]
LIMIT = 400  # Seconds for one run.


@functools.cache
def measured(solver: str, label: str) -> Run | None:
    run = best_run(solver, label, LIMIT)
    print(f"{solver}, {label}: {run}", flush=True)
    return run


def ours(label: str) -> Run:
    run = measured("sarc_mf", label)
    if run is None:
        raise SystemExit(f"sarc_mf did not solve {label}")
    return run


def peer_cell(peer: str, label: str, peers: tuple[str, ...]) -> str:
    if peer not in peers:
        return ""
    run = measured(peer, label)
    if run is None:
        return "failed"
    differs = "" if abs(run.objective / ours(label).objective - 1) <= 1e-5 else f", objective {run.objective:.6g}"
    return f"{run.seconds:.3g} s (**{run.seconds / ours(label).seconds:.1f}×**), {run.megabytes:.0f} MB{differs}"


def write_peers() -> None:
    rows = []
    for label, peers in CASES.items():
        run = ours(label)
        cells = [peer_cell(peer, label, peers) for peer in PEERS]
        rows.append(
            [
                f"`{label}`",
                f"{run.variables:,}",
                run.iterations,
                f"{run.seconds:.3g} s, {run.megabytes:.0f} MB",
                *cells,
            ]
        )
    text = pages.table(["problem", "variables", "iterations", "sarc_mf", *PEERS], rows)
    pages.publish(PAGE, "peers", f"{text}\n\n{pages.machine('numba', 'pyamg', 'casadi', 'rol-python')}")
    plot_scaling()


def plot_scaling() -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for solver in ("sarc_mf", *PEERS):
        labels = [f"semilinear2d {size}" for size in (8, 64, 256, 1024)]
        runs = [run for label in labels if solver in ("sarc_mf", *CASES[label]) and (run := measured(solver, label))]
        axes.loglog([run.variables for run in runs], [run.seconds for run in runs], "o-", label=solver)
    axes.set(xlabel="variables", ylabel="seconds to tol = 1e-8", title="semilinear2d")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(pages.DOCS / "pictures" / "scaling.png", dpi=100)


def write_scaling() -> None:
    rows = []
    for label in SCALING:
        run = ours(label)
        each = [f"{1e6 * total / run.variables:.{digits}f}" for total, digits in ((run.seconds, 2), (run.megabytes, 0))]
        rows.append(
            [
                f"`{label}`",
                f"{run.variables:,}",
                run.iterations,
                f"{run.seconds:.3g}",
                f"{run.megabytes:,.0f}",
                *each,
            ]
        )
    header = [
        "problem",
        "variables",
        "iterations",
        "seconds",
        "peak MB",
        "µs per variable",
        "bytes per variable",
    ]
    pages.publish(PAGE, "scaling", pages.table(header, rows))


def write_kernels() -> None:
    bandwidth, rows = bench_kernels.bandwidth(), []
    for name, kernel in bench_kernels.kernels(2048).items():
        time, library = bench_kernels.seconds(kernel.ours), bench_kernels.seconds(kernel.library)
        share = f"{kernel.traffic / time / bandwidth:.0%}" if kernel.traffic else ""
        rows.append([name, f"{1e3 * time:.0f}", f"{library / time:.1f}×", share])
    header = [
        "kernel",
        "ms",
        "against pyamg, SciPy or NumPy",
        f"share of one core's {bandwidth / 1e9:.1f} GB/s",
    ]
    pages.publish(PAGE, "kernels", pages.table(header, rows))


def write_forms() -> None:
    def operator_blocks(j: Any) -> Any:
        cycle = pyamg.ruge_stuben_solver(scipy.sparse.csr_matrix(j.state)).aspreconditioner()
        return sarc_mf.StateControlJacobian(products_only(j.state), products_only(j.control), cycle)

    forms = [
        ("assembled blocks", (32, 256), lambda j: j),
        ("one sparse matrix", (32, 256), cases.merged),
        ("operator blocks, with pyamg's cycle", (32, 256), operator_blocks),
        ("one operator", (32, 256), lambda j: products_only(cases.merged(j))),
        ("one operator, without recovery", (32,), lambda j: products_only(cases.merged(j))),
    ]
    rows = []
    for name, sizes, form in forms:
        for size in sizes:
            case = cases.build(f"semilinear2d {size}")
            problem = dataclasses.replace(case.problem, jacobian=lambda x, c=case, f=form: f(c.problem.jacobian(x)))
            result = sarc_mf.solve(problem, case.x0, tol=1e-8, recover_sparsity="without" not in name)
            counts = result.counts
            work = [
                counts.lanczos_steps,
                f"{counts.jacobian_products:,}",
                counts.v_cycles + counts.preconditioner_products,
            ]
            rows.append([name, f"{size}²", result.history[-1].projector, result.nit, *work])
    header = ["form", "grid", "projector", "iterations", "Lanczos steps", "Jacobian products", "V-cycles"]
    pages.publish(PAGE, "forms", pages.table(header, rows))


def write_products() -> None:
    rows = []
    for label in bench_products.BareOperators.params:
        assembled, bare = bench_products.beside_assembled(label).values()
        work = [bare.counts.jacobian_products + bare.counts.hessian_products, bare.counts.recovery_products]
        rows.append(
            [f"`{label}`", f"{bare.x.size:,}", f"{bare.time:.2f} s", f"{bare.time / assembled.time:.1f}", *work]
        )
    text = pages.table(["problem", "variables", "time", "over the assembled solve's", "products", "for copies"], rows)
    ipopt = measured("Ipopt", "semilinear2d 256")
    speedup = ipopt.seconds / ours("semilinear2d 256 operators").seconds if ipopt else math.nan
    tried, untried = bench_products.with_and_without_attempt("spectral 48 operators").values()
    products = [each.counts.jacobian_products + each.counts.hessian_products for each in (tried, untried)]
    pages.publish(
        PAGE,
        "products",
        f"{text}\n\nOn the first, Ipopt with the matrices takes {speedup:.1f} times as long as we do without them.\n"
        f"`spectral 48` as one operator has no sparse copy. It takes {products[0]:,} products and {tried.time:.2f} s, "
        f"and {products[1]:,} and {untried.time:.2f} s\nwith `recover_sparsity=False`.\n\n"
        f"{pages.machine('numba', 'jax')}",
    )


def write_reduced() -> None:
    solvers, rows = ["L-BFGS-B", "exact", "differences", "lbfgs", "sr1"], []
    for bounded, graded in itertools.product((False, True), repeat=2):
        names = ["graded" if graded else "uniform", "−25 ≤ u ≤ 40" if bounded else "none"]
        rows.append([*names, *(reduced.solves(graded, bounded, solver) for solver in solvers)])
    header = ["grid", "bounds", "L-BFGS-B", "with `hessian`", *(f'`"{name}"`' for name in solvers[2:])]
    pages.publish(PAGE, "reduced", pages.table(header, rows))


def write_startup() -> None:
    rows = []
    for name, benchmark in vars(bench_startup.Startup).items():
        if name.startswith("timeraw_"):
            code = benchmark(None)
            arguments = (code,) if isinstance(code, str) else code
            command = [sys.executable, "-c", f"import timeit; print(timeit.timeit(*{arguments!r}, number=1))"]
            seconds = min(float(subprocess.check_output(command)) for _ in range(3))
            rows.append([name.removeprefix("timeraw_").replace("_", " "), f"{seconds:.2f}"])
    pages.publish(PAGE, "startup", pages.table(["in a new process", "seconds"], rows))


def main() -> None:
    parts = {
        "peers": write_peers,
        "gallery": ipopt_runs.write_gallery,
        "published": ipopt_runs.write_published,
        "scaling": write_scaling,
        "sequences": bench_sequences.write,
        "forms": write_forms,
        "products": write_products,
        "assimilation": bench_assimilation.write,
        "reduced": write_reduced,
        "kernels": write_kernels,
        "factorisations": factorisations.write,
        "startup": write_startup,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), help="write these tables instead of all")
    only = parser.parse_args().only
    for name, write in parts.items():
        if only is None or name in only:
            write()
    headline.write()


if __name__ == "__main__":
    main()
