"""The subproblems of a step: the cubic model by Lanczos, and the quadratic programme of a low-rank model."""
