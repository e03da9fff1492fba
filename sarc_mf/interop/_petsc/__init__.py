"""PETSc's matrices and solvers, for problems whose vectors are divided among ranks."""
