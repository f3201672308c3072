"""The tracks of tips and the filaments, as rows t, x, y, z with NaN between two curves."""

import numpy as np

from .results import Columns, Results


def tip_paths(results: Results, charge: int) -> np.ndarray:
    table = results.table("tips.csv")
    own = {key: column[table["charge"] == charge] for key, column in table.items()}
    return _curves(results, own, "tip")


def filament_paths(results: Results) -> np.ndarray:
    return _curves(results, results.table("filament_points.csv"), "t", "filament", "piece")


def _curves(results: Results, table: Columns, *keys: str) -> np.ndarray:
    """These columns tell the curves apart. A curve is also cut where it crosses a periodic face."""
    if not table:
        return np.empty((0, 4))
    labels = np.array([table[key] for key in keys])
    order = np.lexsort(labels[::-1])
    rows = np.column_stack([table[column][order] for column in "txyz"])
    periodic = results.case["mesh"].get("periodic") or ()
    periods = np.where([a in periodic for a in "xyz"], np.ptp(results.frames.box, axis=0), np.inf)
    leaps = (np.abs(np.diff(rows[:, 1:], axis=0)) > periods / 2).any(axis=1)
    ends = np.flatnonzero(leaps | np.diff(labels[:, order]).any(axis=0))
    return np.insert(rows, ends + 1, np.nan, axis=0)
