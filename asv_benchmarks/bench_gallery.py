"""Time, peak memory and counts for the PDE problems."""

import functools

import sarc_mf

from .support import cases, large_runs

SMALL = [
    "semilinear2d 64",
    "semilinear3d 16",
    "boundary_control 80",
    "convection 64",
    "inverse_diffusion 32",
    "burgers 56",
    "spectral 64",
    "semilinear2d 64 operators",
    "bounded_control 64",
    "bounded_state 64",
    "positive_diffusion 32",
    "navier_stokes 32",
    "elasticity3d 5",
    "heat 16",
    "resistivity 32",
    "heat_sink 16",
]
LARGE = [
    "semilinear2d 256",
    "semilinear2d 256 beta=1e-8",
    "semilinear2d 256 sparse",
    "semilinear2d 256 operators",
    "semilinear2d 1024",
    "semilinear3d 32",
    "semilinear3d 64",
    "boundary_control 160",
    "boundary_control 316",
    "convection 128",
    "convection 224",
    "inverse_diffusion 112",
    "inverse_diffusion 224",
    "burgers 112",
    "burgers 224",
    "bounded_control 256",
    "bounded_state 128",
    "positive_diffusion 128",
    "navier_stokes 142",
    "elasticity3d 12",
    "elasticity3d 19",
    "heat 44",
    "resistivity 142",
    "heat_sink 70",
]


def _solved(label: str) -> sarc_mf.Result:
    case = _case(label)
    result = sarc_mf.solve(case.problem, case.x0, tol=large_runs.TOL)
    if not result.success:
        raise RuntimeError(result.message)
    return result


_case = functools.cache(cases.build)


class _Gallery:
    param_names = ["problem"]
    number, repeat, rounds, warmup_time = 1, (1, 5, 10.0), 1, 0

    def setup(self, label: str) -> None:
        large_runs.warm_up()
        _case(label)

    def time_solve(self, label: str) -> None:
        _solved(label)

    def peakmem_solve(self, label: str) -> None:
        _solved(label)


class _Counts:
    """Machine-independent, so each problem is solved once for all of them."""

    param_names = ["problem"]
    params: list[str]
    unit = "count"

    def _solve_all(self) -> dict[str, sarc_mf.Result]:
        return {label: _solved(label) for label in self.params}

    def track_iterations(self, results: dict[str, sarc_mf.Result], label: str) -> int:
        return results[label].nit

    def track_products(self, results: dict[str, sarc_mf.Result], label: str) -> int:
        counts = results[label].counts
        return counts.jacobian_products + counts.hessian_products + counts.preconditioner_products

    def track_v_cycles(self, results: dict[str, sarc_mf.Result], label: str) -> int:
        return results[label].counts.v_cycles


class Small(_Gallery):
    params = SMALL


class Large(_Gallery):
    params = LARGE


class SmallCounts(_Counts):
    params = SMALL

    def setup_cache(self) -> dict[str, sarc_mf.Result]:
        return self._solve_all()


class LargeCounts(_Counts):
    params = LARGE

    def setup_cache(self) -> dict[str, sarc_mf.Result]:
        return self._solve_all()


class AgainstIpopt:
    """Ipopt's time over ours, both measured here and both answers verified."""

    params = ["semilinear2d 64", "semilinear2d 256", "semilinear2d 256 operators"]
    param_names = ["problem"]
    unit = "times faster"

    def track_speedup(self, label: str) -> float:
        ipopt, ours = (large_runs.best_run(solver, label, 300) for solver in ("Ipopt", "sarc_mf"))
        if ipopt is None or ours is None:
            raise RuntimeError("a solver failed the common test")
        return ipopt.seconds / ours.seconds
