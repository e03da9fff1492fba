"""Algorithm 1 of Pei, Song and Zhu, word for word, with dense matrices and an explicit null-space basis."""

import numpy as np
import scipy.linalg
import scipy.optimize

from asv_benchmarks.support.reference import dense


def cubic_minimiser(g, b, sigma):
    """The global minimiser of gᵀt + ½ tᵀBt + σ/3 ‖t‖³, by bisection on the shift σ‖t‖."""
    if not g.size:
        return g
    values, vectors = np.linalg.eigh(b)
    slopes, low = vectors.T @ g, max(0.0, -values[0])

    def step(extra):
        return -slopes / (values + low + extra)

    def excess(extra):
        return np.linalg.norm(step(extra)) - (low + extra) / sigma

    tiny = 1e-14 * (low or 1e-100)
    if excess(tiny) <= 0:  # The hard case.
        t = np.where(values + low > 1e-10, step(tiny), 0.0)
        t[0] += np.sqrt(max((low / sigma) ** 2 - t @ t, 0))
        return vectors @ t
    high = 1 + np.sqrt(sigma * np.linalg.norm(g))
    return vectors @ step(scipy.optimize.brentq(excess, tiny, high, xtol=1e-300, rtol=1e-15, maxiter=2000))


def algorithm_1(r, tol, limit):
    """Yield (x, σ, μ, accepted) after each iteration."""
    norm, x, sigma, mu = np.linalg.norm, r.x0, 1.0, 1.0
    for _ in range(limit):
        f, g, c, a = r.f(x), r.g(x), r.c(x), dense(r.jacobian(x))
        basis = scipy.linalg.null_space(a)
        if norm(c) <= tol and norm(basis.T @ g) <= tol:
            return
        b = dense(r.hessian(x, np.linalg.pinv(a.T) @ g))
        n = -np.linalg.pinv(a) @ c
        n = n / max(1, np.sqrt(sigma) * norm(n))  # (3), (4)
        p = n + basis @ cubic_minimiser(basis.T @ (g + b @ n), basis.T @ b @ basis, sigma)  # (5), (6)
        objective, normal = -(g @ p + p @ b @ p / 2 + sigma / 3 * norm(p) ** 3), norm(c) - norm(c + a @ n)
        if normal > 0 and mu < (least := -objective / ((1 - 1e-4) * normal)):  # (11)
            mu = max(least, 2 * mu, mu + 1)  # (12)
        rho = (f + mu * norm(c) - r.f(x + p) - mu * norm(r.c(x + p))) / (objective + mu * normal)  # (13)
        if rho >= 0.01:
            x = x + p
        sigma = max(min(sigma, norm(basis.T @ g)), 1e-16) if rho >= 0.9 else sigma if rho >= 0.01 else 2 * sigma  # (77)
        yield x, sigma, mu, rho >= 0.01
