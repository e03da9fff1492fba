"""The command line: solve a gallery problem."""

import argparse
import contextlib
import dataclasses
import inspect
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import __version__
from ._api.options import Options
from ._api.result import Result, new_figure
from ._driver.solver import solve
from ._linalg.kernels.loading import COMPILATION
from .gallery import CASES, Case
from .gallery._case import plot_solution
from .gallery._compile import TASKS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sarc-mf",
        description="Solve a problem from the gallery. `sarc-mf compile` fills the cache of compiled kernels instead.",
        epilog="Exit status: 0 if the solve converged, 1 if it did not, 2 for bad arguments.",
    )
    add = parser.add_argument
    add("problem", nargs="?", choices=[*CASES, "compile"], metavar="PROBLEM", help="one of those that --list shows")
    add("--list", action="store_true", help="list the problems")
    add("--size", type=int, help="grid points a side (default: that of the problem)")
    add("--beta", type=float, help="weight of the regularisation")
    add("--device", choices=["cpu", "gpu"], help="where the problem and the solver run (default: cpu)")
    add("--tol", type=float, default=1e-8, help="tolerance on both residuals (default %(default)s)")
    add("--max-iter", type=int, default=Options.max_iter, help="limit on iterations (default %(default)s)")
    add("--time-limit", type=float, metavar="SECONDS", help="limit on the solve's time")
    add("--rules", choices=["default", "paper"], default="default", help="how sigma and the penalty are updated")
    add("--json", action="store_true", help="print the result as JSON; progress goes to standard error")
    add("--quiet", action="store_true", help="print no progress")
    add("--plot", type=Path, metavar="FILE", help="draw the state, the control and the convergence")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


def _check_plot_file(path: Path) -> None:
    """Fail before the solve rather than after it."""
    formats = new_figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot {path}: expected a name that ends in one of .{', .'.join(formats)}")
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"--plot {path}: expected a file in an existing folder")


def _case(name: str, given: dict[str, Any]) -> Case:
    keywords: dict[str, Any] = {keyword: given[keyword] for keyword in ("size", "beta") if keyword in given}
    if given.get("device") == "gpu":
        names = [each for each, build in CASES.items() if "device" in inspect.signature(build).parameters]
        if name not in names:
            raise ValueError(f"{name} is not written for a GPU; expected one of {', '.join(names)}")
        keywords["device"] = "gpu"
    return CASES[name](**keywords)


def _number(value: float) -> float | None:
    """JSON has no NaN, which stands for a residual that the time limit left unknown."""
    return None if math.isnan(value) else value


def _as_json(name: str, result: Result) -> dict[str, Any]:
    return {
        "problem": name,
        "variables": result.x.size,
        "constraints": result.multipliers.size,
        "success": result.success,
        "status": result.status.value,
        "message": result.message,
        "objective": result.fun,
        "constr_violation": _number(result.constr_violation),
        "optimality": _number(result.optimality),
        "nit": result.nit,
        "nfev": result.nfev,
        "counts": dataclasses.asdict(result.counts),
        "time": result.time,
    }


def _compile(is_quiet: bool) -> int:
    for name, task in TASKS.items():
        if not is_quiet:
            print(f"Compiling the kernels for {name}", flush=True)
        task()
    if not COMPILATION.is_cached:
        print("sarc-mf: the cache could not be used; set NUMBA_CACHE_DIR to a writable folder", file=sys.stderr)
    return 0 if COMPILATION.is_cached else 1


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.list:
        summaries = {name: (build.__doc__ or "").split("\n")[0] for name, build in CASES.items()}
        lines = [f"{name:18} {summary}" for name, summary in summaries.items()]
        _print(json.dumps(summaries, indent=2) if arguments.json else "\n".join(lines))
        return 0
    if arguments.problem is None:
        parser.error("name a problem, or give --list")
    if arguments.problem == "compile":
        return _compile(arguments.quiet)
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {name: given[name] for name in ("tol", "max_iter", "time_limit", "rules") if name in given}
    try:
        Options(**options)
        if arguments.plot:
            _check_plot_file(arguments.plot)
        case = _case(arguments.problem, given)
    except ImportError as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    except ValueError as error:
        parser.error(str(error))
    except MemoryError:
        parser.error("the problem does not fit in memory; expected a smaller --size")
    with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        if not arguments.quiet:
            print(f"{arguments.problem}: {case.x0.size:,} variables", flush=True)
        try:
            result = solve(case.problem, case.x0, verbose=not arguments.quiet, **options)
        except ValueError as error:  # The options do not suit this problem.
            parser.error(str(error))
    _print(json.dumps(_as_json(arguments.problem, result), indent=2) if arguments.json else f"\n{result}")
    if arguments.plot:
        try:
            plot_solution(case, result, arguments.problem).savefig(arguments.plot, dpi=110)
        except OSError as error:
            parser.exit(2, f"{parser.prog}: error: cannot write the plot: {error}\n")
    return 0 if result.success else 1


def _print(text: str) -> None:
    """The problems' descriptions hold symbols that not every terminal's encoding has."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
