"""The search for a Levenberg-Marquardt damping, common to the orthogonal projectors."""

import math
from collections.abc import Callable


def find_damping(length: Callable[[float], float], radius: float, slope: float, slack: float) -> float:
    """A damping whose step `length` is within the share `slack` of `radius`.

    `slope` is the norm of Jᵀc, so slope/radius is damping enough. The last value that `length` is
    called with is the one returned. The length falls smoothly on a log-log scale, which suits
    false position; the scale's forty decades are why SciPy's bracketing solvers do not fit.
    """
    high = math.log(min(max(slope / radius, 1e-200), 1e200))
    low, error_low, error_high, guess = -math.inf, math.inf, -1.0, high - 2.0
    for attempt in range(40):
        damping = math.exp(guess)
        error = math.log(max(length(damping), 1e-300) / radius)
        if abs(error) <= slack:
            break
        if error > 0:
            low, error_low = guess, error
        else:
            high, error_high = guess, error
        if low == -math.inf:
            if attempt == 12:
                break
            guess = high - 2.0 - attempt
        else:
            share = error_low / (error_low - error_high)
            guess = low + (high - low) * min(max(share, 0.15), 0.85)
    return damping
