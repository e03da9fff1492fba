"""Checks of the derivatives: a quick one for every success, and `check_derivatives`."""
