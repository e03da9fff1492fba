"""Sparse matrices of operators, recovered from a bounded number of products."""
