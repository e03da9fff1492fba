"""scikit-fem on an unstructured mesh, with consistent mass matrices as the metrics.

Control of −Δy + y³ = u on the unit disc. The target is made so that the solution is y = (1 − r²)².
Give a file name to draw the result.
"""

import sys

import numpy as np
import scipy.sparse
import scipy.spatial
import skfem
from skfem.models import laplace, mass

import sarc_mf

BETA = 1e-3


def disc(points: int) -> skfem.MeshTri:
    """A Delaunay mesh of points on a sunflower spiral, and on the rim."""
    k, rim = np.arange(points), int(3.5 * np.sqrt(points))
    inside = np.sqrt((k + 0.5) / (points + rim / 2)) * np.exp(2.399963j * k)
    nodes = np.concatenate([inside, np.exp(2j * np.pi * np.arange(rim) / rim)])
    nodes = np.array([nodes.real, nodes.imag])
    return skfem.MeshTri(nodes, scipy.spatial.Delaunay(nodes.T).simplices.T.copy())


def solve(points: int) -> tuple[sarc_mf.Result, skfem.Basis, np.ndarray, float]:
    """The result, the basis, the state on all nodes, and its L² error."""
    basis = skfem.Basis(disc(points), skfem.ElementTriP1(), intorder=4)
    free = basis.complement_dofs(basis.get_dofs())
    m, r2 = free.size, np.sum(basis.doflocs[:, free] ** 2, axis=0)
    stiffness, gram = (scipy.sparse.csr_array(form.assemble(basis)[free][:, free]) for form in (laplace, mass))

    # With u = 8 − 16r² + y³ as the solution, the multiplier is zero if both targets are met exactly.
    exact = (1 - r2) ** 2
    desired = np.concatenate([exact, 8 - 16 * r2 + exact**3])
    weights = scipy.sparse.block_diag([gram, BETA * gram], format="csr")

    def on_nodes(values: np.ndarray) -> np.ndarray:
        whole = basis.zeros()
        whole[free] = values
        return whole

    def field(values: np.ndarray) -> np.ndarray:
        return np.asarray(basis.interpolate(on_nodes(values)))

    def weighted_mass(weight: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(skfem.BilinearForm(lambda u, v, _: weight * u * v).assemble(basis)[free][:, free])

    def constraints(x: np.ndarray) -> np.ndarray:
        cube = field(x[:m]) ** 3
        return stiffness @ x[:m] + skfem.LinearForm(lambda v, _: cube * v).assemble(basis)[free] - gram @ x[m:]

    def hessian(x: np.ndarray, lam: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.block_diag([gram - weighted_mass(6 * field(x[:m]) * field(lam)), BETA * gram])

    problem = sarc_mf.Problem(
        objective=lambda x: (x - desired) @ (weights @ (x - desired)) / 2,
        gradient=lambda x: weights @ (x - desired),
        constraints=constraints,
        jacobian=lambda x: sarc_mf.StateControlJacobian(stiffness + weighted_mass(3 * field(x[:m]) ** 2), -gram),
        hessian=hessian,
        metric=scipy.sparse.block_diag([gram, gram]),
        multiplier_metric=gram,
    )
    result = sarc_mf.solve(problem, np.zeros(2 * m), tol=1e-8)
    error = result.x[:m] - exact
    return result, basis, on_nodes(result.x[:m]), float(np.sqrt(error @ (gram @ error)))


if __name__ == "__main__":
    result, basis, state, error = solve(10_000)
    print(f"{result}\nThe state's L2 error is {error:.1e}.")
    if len(sys.argv) > 1:
        import matplotlib.pyplot as plt

        figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
        figure.colorbar(left.tripcolor(*basis.mesh.p, basis.mesh.t.T, state))
        left.set(title="state", aspect="equal")
        result.plot(right)
        figure.savefig(sys.argv[1])
