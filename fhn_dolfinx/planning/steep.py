"""Where a smooth formula is steep, however narrow that place: a search by interval arithmetic."""

import numpy as np
import sympy

from ..formulas.intervals import bounds
from ..formulas.symbolic import at_points, evaluate, switches
from ..geometry.box import Grid, padded
from .grading import Zones, bricks_of
from .resolution import PEAK_SLOPE

# A box is halved until the formula surely changes by less than this share of its size within it.
# Over so little it is about linear, so that differences give its slope.
_CHANGE = 0.1
_MOST_BOXES, _MOST_HALVINGS = 2000, 60  # These cap the cost. The widest bounds go first.


def widths_of(profile: sympy.Expr, grid: Grid, size: float | None = None) -> Zones:
    """Boxes, each with the widths of a front that would be as steep along each axis.

    That front is as high as the formula's `size`, which defaults to its largest magnitude.
    """
    low, high = bricks_of(grid)
    lengths, largest, leaves = np.ptp([low[0], high[-1]], axis=0), 0.0, []
    for _ in range(_MOST_HALVINGS):
        values, slopes, spreads = _looked_at(profile, low, high)
        largest = size or max(largest, np.abs(values).max())
        unresolved = np.flatnonzero(spreads > _CHANGE * largest)
        unresolved = unresolved[np.argsort(-spreads[unresolved], kind="stable")[:_MOST_BOXES]]
        leaves.append([np.delete(part, unresolved, axis=0) for part in (low, high, slopes)])
        if not len(unresolved):
            break
        low, high = _halves(profile, low[unresolved], high[unresolved], lengths)
    low, high, slopes = map(np.concatenate, zip(*leaves, strict=True))
    widths = np.divide(
        PEAK_SLOPE * largest, slopes, out=np.full(low.shape, np.inf), where=slopes > 0
    )
    return Zones(low, high, widths)


def _halves(
    profile: sympy.Expr, low: np.ndarray, high: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Across the axis that leaves the narrowest bounds; or else the longest."""
    middle, options, spreads = (low + high) / 2, [], []
    for across in np.eye(len(lengths), dtype=bool):
        lows = np.stack([low, np.where(across, middle, low)])
        highs = np.stack([np.where(across, middle, high), high])
        options.append((lows, highs))
        spreads.append(
            np.minimum(_bound_widths(profile, lows, highs), np.finfo(np.float32).max).sum(0)
        )
    is_best = np.array(spreads) <= (1 + _CHANGE) * np.min(spreads, axis=0)
    axes = (is_best.T * (high - low) / lengths).argmax(axis=1)
    lows, highs = np.moveaxis(np.array(options)[axes, :, :, np.arange(len(low))], 1, 0)
    return lows.reshape(-1, len(lengths)), highs.reshape(-1, len(lengths))


def _sides(profile: sympy.Expr, centres: np.ndarray) -> dict[sympy.Expr, np.ndarray]:
    """A box takes its centre's side of each jump, which is for the mesh to follow."""
    return {switch: evaluate(switch, at_points(padded(centres))) for switch in switches(profile)}


def _bound_widths(profile: sympy.Expr, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    boxes = {x: (ends, at_points(padded(high))[x]) for x, ends in at_points(padded(low)).items()}
    boxes |= {x: (side, side) for x, side in _sides(profile, (low + high) / 2).items()}
    least, most = bounds(profile, boxes)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.broadcast_to(most - least, low.shape[:-1]))


def _looked_at(
    profile: sympy.Expr, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each box: the value at its centre, the slopes across it, and the width of the bounds."""
    centres, reaches = (low + high) / 2, np.eye(low.shape[1])[:, None] * (high - low) / 2
    points = np.concatenate([centres[None], centres - reaches, centres + reaches])
    values = evaluate(profile, at_points(padded(points)) | _sides(profile, centres))
    values = np.where(np.isfinite(values), values, np.nan) * np.ones(points.shape[:-1])
    before, after = np.split(values[1:], 2)
    slopes = np.abs(after - before).T / (high - low)
    return np.nan_to_num(values[0]), np.nan_to_num(slopes), _bound_widths(profile, low, high)
