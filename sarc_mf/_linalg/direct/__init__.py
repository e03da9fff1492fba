"""Sparse factorisations, and forecasts of their cost."""
