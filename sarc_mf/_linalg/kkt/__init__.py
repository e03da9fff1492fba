"""Solvers for the KKT matrix [[H, Jᵀ], [J, 0]]."""
