"""Preconditioned solves with one square block: a state block, or a Gram matrix."""
