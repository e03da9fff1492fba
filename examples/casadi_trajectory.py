"""A Van der Pol oscillator steered to rest, by multiple shooting in CasADi, beside Ipopt's answer."""

import casadi
import numpy as np

import sarc_mf
from sarc_mf.interop import from_casadi

steps, dt = 100, 0.1
states, forces, start = casadi.SX.sym("y", 2, steps + 1), casadi.SX.sym("u", 1, steps), casadi.SX.sym("start", 2)


def slope(y: casadi.SX) -> casadi.SX:
    return casadi.vertcat((1 - y[1, :] ** 2) * y[0, :] - y[1, :] + forces, y[0, :])


before = states[:, :-1]
gaps = states[:, 1:] - before - dt * slope(before + dt / 2 * slope(before))
nlp = {
    "x": casadi.veccat(states, forces),
    "p": start,
    "f": dt * (casadi.sumsqr(states) + casadi.sumsqr(forces)),
    "g": casadi.veccat(states[:, 0] - start, gaps, states[0, :]),
}
free, zero = np.full(states.numel(), np.inf), np.zeros(states.numel())
limits = {
    "p": [0, 1],
    "lbx": np.r_[-free, np.full(steps, -1)],
    "ubx": np.r_[free, np.full(steps, 0.9)],
    "lbg": np.r_[zero, np.full(steps + 1, -0.25)],
    "ubg": np.r_[zero, np.full(steps + 1, np.inf)],
}
x0 = np.zeros(nlp["x"].numel())

result = sarc_mf.solve(from_casadi(nlp, **limits), x0, tol=1e-9)
lam_g, lam_x = -result.multipliers, -result.bound_multipliers  # In CasADi's signs.

settings = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
peer = casadi.nlpsol("peer", "ipopt", nlp, {"ipopt": settings, "print_time": False})(x0=x0, **limits)
print(result)
print("The multipliers differ from Ipopt's by", abs(lam_g - peer["lam_g"].full().ravel()).max())
