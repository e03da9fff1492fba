"""Projectors: everything that the method needs from one Jacobian, without a null-space basis."""
