"""A script written for trust-constr, switched over by changing `method`: the shape of a hanging chain."""

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import sarc_mf

LINKS, SPAN = 20, 0.6  # A chain of length 1 hangs from two hooks of equal height.

# x holds each link's run and rise. A rise lifts half of its own link, and every link after it.
lifted = np.concatenate([np.zeros(LINKS), np.arange(LINKS, 0, -1) - 0.5]) / LINKS
lengths = NonlinearConstraint(
    lambda x: x[:LINKS] ** 2 + x[LINKS:] ** 2,
    LINKS**-2,
    LINKS**-2,
    jac=lambda x: 2 * np.hstack([np.diag(x[:LINKS]), np.diag(x[LINKS:])]),
)
hooks = LinearConstraint(np.kron(np.eye(2), np.ones(LINKS)), [SPAN, 0], [SPAN, 0])
x0 = np.concatenate([np.full(LINKS, SPAN), np.linspace(-1, 1, LINKS)]) / LINKS

result = minimize(
    lambda x: (lifted @ x, lifted),
    x0,
    jac=True,
    constraints=[lengths, hooks],
    tol=1e-9,
    method=sarc_mf.sarc,  # This was "trust-constr".
)
print(result.message)
print(f"The chain's centre of mass is at height {result.fun:.6f}, and its horizontal tension is {-result.v[1][0]:.6f}.")
