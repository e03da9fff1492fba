"""Derivatives of a solution, and its covariance."""
