"""Bounds and inequalities: a barrier layer around the equality solver."""
