"""The error in a front's speed, from the spacing of the nodes over the front's width.

The width is w of the shape 1/(1 + exp(x/w)). In these terms, smooth kinetics differ little.
"""

import math

import numpy as np

RISE = 2 * math.log(9)  # That shape rises from 10 % to 90 % over this many widths.
PEAK_SLOPE = 0.25  # Its slope s(1 − s)/w is at most this over w.
HOPELESS = 0.3  # We take an error beyond this to need finer cells, whatever the degree.
USUAL_DEGREE = 6  # Beyond this degree, the spacings below grow by 4 % or less at an error of 1e-3.
TINY = np.finfo(float).tiny
_ERRORS = np.log([1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
# By degree, these spacings gave those errors in a `Trial` of Nagumo's front. The last three columns
# are checked against the exact front by test_the_table_of_errors_is_that_of_nagumos_front.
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
HIGHEST_DEGREE = max(_SPACINGS)


def _continued(x: np.ndarray, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    """Straight lines through the points, and on beyond the last at either end."""
    part = np.clip(np.searchsorted(known_x, x) - 1, 0, len(known_x) - 2)
    return known_y[part] + (x - known_x[part]) * (np.diff(known_y) / np.diff(known_x))[part]


def error_at(spacing: np.ndarray | float, degree: int) -> np.ndarray:
    logarithms = np.log(np.maximum(spacing, TINY))
    return np.exp(np.minimum(_continued(logarithms, np.log(_SPACINGS[degree]), _ERRORS), 0))


def spacing_for(error: float, degree: int) -> float:
    return float(np.exp(_continued(np.log(max(error, TINY)), _ERRORS, np.log(_SPACINGS[degree]))))


def remedy(spacing: float, degree: int, goal: float, refined: int, *, keep_degree: bool) -> str:
    """Settings that bring the error down to the goal. `refined` is the present `mesh.refine`."""
    highest = degree if keep_degree else max(degree, USUAL_DEGREE)
    levels = max(math.ceil(math.log2(spacing * degree / highest / spacing_for(goal, highest))), 0)
    length = spacing * degree / 2**levels
    enough = next(
        (m for m in range(degree, highest) if length / m <= spacing_for(goal, m)), highest
    )
    if not levels and enough > degree:
        return f"set space.degree = {enough}"
    return f"set mesh.refine = {refined + max(levels, 1)} with space.degree = {enough}"
