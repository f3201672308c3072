"""Finding when the kinetics have jumped within a step.

BDF integrates a jump between two evaluations of f as if it lay halfway. Bisection along the line
between them finds its true place, and the corrector makes up the difference.
"""

import numpy as np

from .rates import Function

BISECTIONS = 24  # they place a jump to 1e-7 of a step, which no tolerance can see
MOST_JUMPS = 8  # of one node in one step. With more, the error control shortens the step
FADING = 0.75  # of a kink's ringing in a step: the spurious roots of BDF 5 have the size 0.71


def place_jumps(
    conditions: Function, rates: Function, slopes: Function, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes that have jumped between two inputs of the rates, with two arrays for them.

    The first is the shift of the rates that moves their jumps to the right times. The second is
    the kink: what the jumps do in a step to each field, directly and through the other fields.
    """

    def differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.abs(conditions(one) - conditions(other)).sum(axis=0) > 0

    def along(share: np.ndarray) -> np.ndarray:
        return np.where(share == 1, end, start + share * (end - start))

    nodes = np.flatnonzero(differ(start, end))
    start, end, early = start[:, nodes], end[:, nodes], np.zeros(len(nodes))
    shift, kink = np.zeros((2, *rates(start).shape))
    step = (end - start)[len(shift)]  # t follows the fields
    for _ in range(MOST_JUMPS):
        if not (jumps := differ(first := along(early), end)).any():
            break
        late = np.ones(len(nodes))
        for _ in range(BISECTIONS):
            middle = (early + late) / 2
            passed = differ(first, along(middle))
            early, late = np.where(passed, early, middle), np.where(passed, middle, late)
        height = rates(along(late)) - rates(along(early))
        size = np.abs(step * height) + np.abs(step * slopes(np.r_[along(late), step * height]))
        counts = jumps & np.isfinite(size)  # a guard has no value at the edge of its branch
        shift += np.where(counts, (1 / 2 - late) * height, 0)
        kink += np.where(counts, size, 0)
        early = np.where(jumps, late, 1)
    return nodes, shift, kink
