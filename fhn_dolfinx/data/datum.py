"""What every kind of data can do."""

import abc
from typing import NamedTuple

import numpy as np


class Spots(NamedTuple):
    """Where values are wanted: some points in each of some cells."""

    positions: np.ndarray  # (cells, points, 3)
    cells: np.ndarray | slice
    reference: np.ndarray | None = None  # if all cells have the same points


class Datum(abc.ABC):
    """No method communicates."""

    is_cellwise = False  # whether it is constant in each cell
    #: Whether it has detail that is finer than any cell, and `bounds` that find it.
    may_hide = False
    #: The length over which it changes by its standard deviation, if finer cells would show more.
    length: float | None = None
    #: Of its source, if that can change between the points at which it is sampled.
    fingerprint: str | None = None

    @abc.abstractmethod
    def at(self, spots: Spots) -> np.ndarray:
        """(cells, points)"""

    def bounds(self, pieces: Spots) -> tuple[np.ndarray, np.ndarray]:
        """In pieces of cells, given by their nodes. For what is smooth, those are enough."""
        centres = pieces.positions.mean(axis=1, keepdims=True)
        values = self.at(Spots(np.concatenate([pieces.positions, centres], axis=1), pieces.cells))
        return values.min(axis=1), values.max(axis=1)
