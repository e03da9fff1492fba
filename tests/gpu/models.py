"""Semilinear control, as a user would write it for either NumPy or CuPy."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import sarc_mf

SIDE, BETA = 48, 1e-4
M, CELL = SIDE * SIDE, 1 / (SIDE + 1) ** 2


def laplacian(side, dimension=2):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = line
    for _ in range(dimension - 1):
        matrix = scipy.sparse.kronsum(matrix, line)
    return scipy.sparse.csr_array(matrix)


def target():
    t = np.arange(1, SIDE + 1) / (SIDE + 1)
    return np.outer(np.exp(2 * t) * np.sin(2 * np.pi * t), np.sin(2 * np.pi * t)).ravel()


def control(xp=np, sparse=scipy.sparse, form="blocks", hessian_form="matrix", unit=1.0, **keywords):
    """That of `gallery.semilinear2d(SIDE)`, with the control in a unit of its own."""
    stiffness, desired = sparse.csr_array(laplacian(SIDE)), xp.asarray(target())
    whole = sparse.csr_array(scipy.sparse.hstack([laplacian(SIDE), -CELL * unit * scipy.sparse.eye_array(M)], "csr"))

    def diagonal(values, width=None):
        places = xp.arange(values.size + 1, dtype=np.int32)
        return sparse.csr_array((values, places[:-1], places), shape=(values.size, width or values.size))

    def operator(matrix):
        transposed = matrix.T.tocsr()
        return sparse.linalg.LinearOperator(matrix.shape, lambda v: matrix @ v, lambda w: transposed @ w, dtype=float)

    def jacobian(x):
        assert isinstance(x, xp.ndarray)
        reaction = 3 * CELL * x[:M] * x[:M]
        if form in ("matrix", "operator"):
            matrix = whole + diagonal(reaction, 2 * M)
            return matrix if form == "matrix" else operator(matrix)
        blocks = stiffness + diagonal(reaction), diagonal(xp.full(M, -CELL * unit))
        return sarc_mf.StateControlJacobian(*(map(operator, blocks) if form == "block operators" else blocks))

    def hessian(x, multipliers):
        matrix = diagonal(CELL * xp.concatenate([1 - 6 * x[:M] * multipliers, xp.full(M, BETA * unit * unit)]))
        return matrix if hessian_form == "matrix" else operator(matrix)

    functions = {
        "objective": lambda x: CELL / 2 * ((x[:M] - desired).dot(x[:M] - desired) + BETA * unit**2 * x[M:].dot(x[M:])),
        "gradient": lambda x: CELL * xp.concatenate([x[:M] - desired, BETA * unit * unit * x[M:]]),
        "constraints": lambda x: stiffness @ x[:M] + CELL * (x[:M] * x[:M] * x[:M] - unit * x[M:]),
        "jacobian": jacobian,
        "hessian": hessian if hessian_form else None,
    }
    return sarc_mf.Problem(**(functions | {"metric": CELL, "multiplier_metric": CELL} | keywords))


def on_controls(lower, upper):
    return np.repeat([-np.inf, lower], M), np.repeat([np.inf, upper], M)
