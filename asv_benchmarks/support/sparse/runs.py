"""The robustness set, and one run of it by sarc_mf or by Ipopt, judged by the same test."""

import dataclasses
import time
import zlib
from typing import Any, NamedTuple

import casadi
import numpy as np

import sarc_mf
from sarc_mf.interop import from_casadi

from ..cases import as_operators
from ..reference import products_only
from . import designs, fits, networks, trajectories
from .model import Programme

# Each problem with its two sizes.
SIZES = {
    trajectories.chain: (400, 2400),
    trajectories.car: (100, 240),
    trajectories.shuttle: (171, 503),
    trajectories.gravity_turn: (70, 150),
    trajectories.mountain_car: (100, 220),
    trajectories.robot_arm: (100, 400),
    trajectories.steering: (200, 800),
    trajectories.goddard: (200, 800),
    trajectories.glider: (100, 300),
    trajectories.catalyst: (200, 1000),
    trajectories.cart_pole: (100, 500),
    trajectories.drone: (60, 150),
    trajectories.orbit_raising: (100, 600),
    trajectories.van_der_pol: (100, 600),
    trajectories.reactor: (120, 800),
    fits.epidemic: (120, 600),
    fits.gas_oil: (100, 400),
    fits.methanol: (60, 300),
    fits.pinene: (40, 200),
    fits.marine: (20, 100),
    fits.predators: (100, 300),
    fits.lorenz: (100, 300),
    fits.channel: (50, 400),
    networks.power_flow: (120, 600),
    networks.water: (100, 300),
    networks.pooling: (60, 300),
    designs.double_pipe: (12, 16),
    designs.cantilever: (8, 14),
    designs.heat_sink: (14, 24),
    designs.cam: (400, 1000),
    designs.polygon: (25, 50),
    designs.electrons: (100, 120),
    designs.elastica: (120, 800),
    designs.minimal_surface: (25, 60),
    designs.bearing: (30, 70),
    designs.torsion: (30, 70),
    designs.triangles: (15, 35),
    designs.tetrahedra: (5, 8),
    designs.dirichlet: (7, 12),
    designs.henon: (7, 12),
    designs.lane_emden: (7, 12),
}
MODELS = {model.__name__: model for model in SIZES}
# No failure or slow run of these has been studied to change the method.
KEPT_ASIDE = (
    *("robot_arm", "drone", "orbit_raising", "van_der_pol", "reactor", "methanol", "marine", "predators", "epidemic"),
    *("power_flow", "elastica", "minimal_surface", "triangles", "henon"),
)
UNCONSTRAINED = ("minimal_surface", "bearing", "torsion")
AS_OPERATORS = ("chain", "steering", "cart_pole", "gas_oil", "electrons", "minimal_surface", "triangles", "lane_emden")
REFUSED = "Not_Enough_Degrees_Of_Freedom"  # Ipopt takes no more equalities than variables.
MAX_ITER, TIME_LIMIT = 1000, 30.0


def labels() -> list[str]:
    """Each is a name, a size and perhaps a variant."""
    found = []
    for name, model in MODELS.items():
        variants = ["repeated", "rescaled"] * (name not in UNCONSTRAINED) + ["poor"]
        variants += ["operators"] * (name in AS_OPERATORS)
        found += [f"{name} {size}" for size in SIZES[model]] + [f"{name} {SIZES[model][0]} {v}" for v in variants]
    return found


def build(label: str) -> Programme:
    name, size, *variant = label.split()
    p, rng = MODELS[name](int(size)), np.random.default_rng(zlib.crc32(label.encode()))
    m = p.g.numel()
    if "repeated" in variant:  # 2% of the rows.
        rows = [*range(m), *rng.choice(m, m // 50 + 1).tolist()]
        return dataclasses.replace(p, g=p.g[rows], limits=p.limits[:, rows])
    if "rescaled" in variant:
        factors = 10 ** rng.uniform(-2, 2, m)
        return dataclasses.replace(p, g=factors * p.g, limits=factors * p.limits)
    if "poor" in variant:  # The meshes would be inverted by more.
        noise = 0.02 if name in ("triangles", "tetrahedra") else 0.2 * abs(p.x0) + 0.01
        return dataclasses.replace(p, x0=np.clip(p.x0 + noise * rng.uniform(-1, 1, p.x0.size), *p.bounds))
    return p


def problem_of(label: str, p: Programme) -> sarc_mf.Problem:
    problem = from_casadi(p.nlp, **p.sides)
    # The first call derives the Hessian. Ipopt's is derived before its clock starts, so ours is too.
    problem.hessian(p.x0, np.zeros(p.nlp["g"].numel() if "g" in p.nlp else 0))
    if not label.endswith("operators"):
        return problem
    if problem.constraints is None:
        return dataclasses.replace(problem, hessian=lambda x, lam: products_only(problem.hessian(x, lam)))
    return as_operators(problem)


class Run(NamedTuple):
    status: str  # As the solver claims it.
    is_solution: bool
    objective: float
    iterations: int
    seconds: float

    @property
    def solved(self) -> bool:
        return self.status == "converged" and self.is_solution

    @property
    def is_false(self) -> bool:
        """Every problem of the set is feasible."""
        return self.status == "infeasible" or (self.status == "converged" and not self.is_solution)


def is_solution(problem: Any, p: Any, x: np.ndarray, multipliers: np.ndarray) -> bool:
    """The KKT conditions to 10⁻⁴, with each row and each entry of the gradient beside the size of its own terms."""
    gradient = problem.gradient(x)
    terms, residual, errors = abs(gradient), gradient, []
    if multipliers.size:
        c, jacobian = problem.constraints(x), problem.jacobian(x)
        terms, residual = terms + abs(jacobian.T) @ abs(multipliers), gradient - jacobian.T @ multipliers
        sizes = np.maximum(abs(jacobian) @ abs(x), 1)
        slack = np.where(multipliers > 0, c - p.limits[0], p.limits[1] - c)
        pulls = abs(multipliers) * abs(jacobian).max(axis=1).toarray().ravel() / max(abs(gradient).max(), 1)
        errors += [abs(c - np.clip(c, *p.limits)) / sizes, np.minimum(slack / sizes, pulls)]
    slack = np.where(residual > 0, x - p.bounds[0], p.bounds[1] - x)
    errors.append(np.minimum(slack / np.maximum(abs(x), 1), abs(residual) / np.maximum(terms, 1)))
    return bool(np.concatenate(errors).max() <= 1e-4)


def ours(label: str, p: Programme) -> Run:
    problem = problem_of(label, p)
    r = sarc_mf.solve(problem, p.x0, max_iter=MAX_ITER, time_limit=TIME_LIMIT)
    plain = problem_of("", p) if label.endswith("operators") else problem
    return Run(r.status.value, is_solution(plain, p, r.x, r.multipliers), r.fun, r.nit, r.time)


def ipopt(p: Programme) -> Run:
    """At its defaults, on CasADi's own functions. It always has the matrices."""
    options = {"print_level": 0, "sb": "yes", "max_iter": MAX_ITER, "max_wall_time": TIME_LIMIT}
    solver = casadi.nlpsol(
        "ipopt", "ipopt", p.nlp, {"print_time": False, "show_eval_warnings": False, "ipopt": options}
    )
    start = time.perf_counter()
    answer = solver(x0=p.x0, **p.sides)
    seconds, stats = time.perf_counter() - start, solver.stats()
    status = "infeasible" if stats["return_status"] == "Infeasible_Problem_Detected" else stats["return_status"]
    # Its own test stands, since its barrier leaves multipliers on limits that are not quite active.
    return Run(
        "converged" if stats["success"] else status, stats["success"], float(answer["f"]), stats["iter_count"], seconds
    )
