"""The choice among solvers: candidates that each say whether they apply, and what they would cost."""
