"""Orders and groups of cells in which neighbours stay together."""

import numpy as np

from .shapes import scrambled

_BITS = 21  # of each coordinate, on the curve
# A rank gets up to so many blocks, of so many cells or more. It shares up to a fifth of its nodes.
_MOST_BLOCKS, _FEWEST_BLOCKS, _BLOCK_CELLS = 32, 4, 8000


def along_a_curve(points: np.ndarray) -> np.ndarray:
    """Their order on Morton's curve."""
    if not len(points):
        return np.empty(0, np.intp)
    keys, extent = np.zeros(len(points), np.uint64), max(np.ptp(x) for x in points.T) or 1.0
    for axis, x in enumerate(points.T):
        bits = ((x - x.min()) / extent * (2**_BITS - 1)).astype(np.uint64)
        for width in (16, 8, 4, 2, 1):  # two zeros come between any two bits
            mask = sum((2**width - 1) << start for start in range(0, 63, 3 * width)) % 2**63
            bits = (bits | bits << np.uint64(2 * width)) & np.uint64(mask)
        keys |= bits << np.uint64(axis)
    return np.argsort(keys)


def dealt_in_blocks(points: np.ndarray, ranks: int) -> np.ndarray | None:
    """A rank for each, so that all ranks have a share of a front. None if they are too few."""
    each = min(len(points) // (ranks * _BLOCK_CELLS), _MOST_BLOCKS)
    if each < _FEWEST_BLOCKS:
        return None
    owners = np.empty(len(points), np.int32)
    shifts = scrambled(np.arange(each)) % np.uint64(ranks)
    for index, block in enumerate(_bisected(points, np.arange(len(points)), each * ranks)):
        owners[block] = (index + int(shifts[index // ranks])) % ranks
    return owners


def _bisected(points: np.ndarray, chosen: np.ndarray, count: int) -> list[np.ndarray]:
    if count == 1:
        return [chosen]
    along = max((x[chosen] for x in points.T), key=np.ptp)
    cut = len(chosen) * (count // 2) // count
    low, high = np.split(chosen[np.argpartition(along, cut)], [cut])
    return _bisected(points, low, count // 2) + _bisected(points, high, count - count // 2)
