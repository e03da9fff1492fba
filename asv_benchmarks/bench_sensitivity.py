"""A sensitivity's time, per that of the solve."""

from .adapters import sensitivity_shares


def track_first_sensitivity() -> float:
    return sensitivity_shares()[0]
