"""How well do 25 sensors pin down a heat source? python examples/posterior_variance.py [picture.png]"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import sarc_mf

N, noise = 39, 2e-4
m, h = N * N, 1 / (N + 1)
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))
K, M = sp.kronsum(line, line, "csr"), h * h * sp.eye_array(m, format="csr")
prior = (0.1 * K + 4 * M) @ (0.1 * K + 4 * M) / h**2  # The precision of a Matérn field.

rng, (x1, x2) = np.random.default_rng(0), h * (1 + np.indices((N, N)).reshape(2, m))
sensors = rng.choice(np.flatnonzero(x1 < 0.55), 25, replace=False)
observe = sp.eye_array(m, format="csr")[sensors] / noise
source = np.exp(-30 * ((x1 - 0.35) ** 2 + (x2 - 0.6) ** 2))
data = observe @ sp.linalg.spsolve(K, M @ source) + rng.standard_normal(sensors.size)

# The objective is minus the logarithm of the posterior, for x = (temperature, source).
hessian = sp.block_diag([observe.T @ observe, prior], "csr")
problem = sarc_mf.Problem(
    objective=lambda x: (np.sum((observe @ x[:m] - data) ** 2) + x[m:] @ (prior @ x[m:])) / 2,
    gradient=lambda x: np.r_[observe.T @ (observe @ x[:m] - data), prior @ x[m:]],
    constraints=lambda x: K @ x[:m] - M @ x[m:],
    jacobian=lambda x: sarc_mf.StateControlJacobian(K, -M),
    hessian=lambda x, lam: hessian,
    metric=h * h,
    multiplier_metric=h * h,
)
result = sarc_mf.solve(problem, np.zeros(2 * m))
variance = sarc_mf.sensitivity(problem, result).variance()

figure, panels = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
for axes, field, title in zip(panels, (result.x[m:], np.sqrt(variance)), ("source", "standard deviation"), strict=True):
    figure.colorbar(axes.imshow(field.reshape(N, N).T, origin="lower", extent=(0, 1, 0, 1)))
    axes.plot(x1[sensors], x2[sensors], "w.")
    axes.set_title(title)
if __name__ == "__main__":
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "variance.png", dpi=80)
