"""The quadratic programme of a model with few terms: bounds, a few rows, and a Hessian of low rank over a base."""
