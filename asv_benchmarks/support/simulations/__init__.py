"""Simulation codes as their owners have them, and the solvers that those owners would otherwise use."""
