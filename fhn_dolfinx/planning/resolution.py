"""The error in a front's speed, from the spacing of the nodes over the front's width.

The width is w of the shape 1/(1 + exp(x/w)). In these terms, smooth kinetics differ little.
"""

import math

import numpy as np

RISE = 2 * math.log(9)  # widths, from 10 % to 90 % of a front
HOPELESS = 0.3  # an error for which no degree is the remedy
_ERRORS = np.log([1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
# By degree, the spacings that give those errors in a `Trial` of Nagumo's front.
_SPACINGS = {
    1: (0.0083, 0.026, 0.083, 0.26, 0.82),
    2: (0.071, 0.15, 0.32, 0.64, 1.31),
    3: (0.2, 0.33, 0.53, 0.87, 1.56),
    4: (0.22, 0.36, 0.58, 0.94, 1.63),
    5: (0.3, 0.435, 0.645, 1.0, 1.7),
    6: (0.32, 0.475, 0.68, 1.03, 1.7),
    7: (0.36, 0.5, 0.705, 1.06, 1.72),
    8: (0.39, 0.53, 0.73, 1.07, 1.72),
}


def _continued(x: np.ndarray, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    """Straight lines through the points, and on beyond the last at either end."""
    part = np.clip(np.searchsorted(known_x, x) - 1, 0, len(known_x) - 2)
    return known_y[part] + (x - known_x[part]) * (np.diff(known_y) / np.diff(known_x))[part]


def error_at(spacing: np.ndarray | float, degree: int) -> np.ndarray:
    logarithms = np.log(np.maximum(spacing, 1e-30))
    return np.exp(np.minimum(_continued(logarithms, np.log(_SPACINGS[degree]), _ERRORS), 0))


def spacing_for(error: float, degree: int) -> float:
    return float(np.exp(_continued(np.log(max(error, 1e-30)), _ERRORS, np.log(_SPACINGS[degree]))))


def remedy(spacing: float, degree: int, goal: float, refined: int, *, keep_degree: bool) -> str:
    """Settings that bring the error down to the goal. `refined` is the present `mesh.refine`."""
    highest = degree if keep_degree else max(degree, 6)
    levels = max(math.ceil(math.log2(spacing * degree / highest / spacing_for(goal, highest))), 0)
    length = spacing * degree / 2**levels
    enough = next(
        (m for m in range(degree, highest) if length / m <= spacing_for(goal, m)), highest
    )
    if not levels and enough > degree:
        return f"set space.degree = {enough}"
    return f"set mesh.refine = {refined + max(levels, 1)} with space.degree = {enough}"
