"""Vector spaces, operators, Krylov solvers, multigrid and projectors."""
