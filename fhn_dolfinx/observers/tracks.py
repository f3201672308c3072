"""Numbers that tips and filaments keep from one saved time to the next."""

import numpy as np

from ..geometry.domain import Domain
from .observer import Memory

_REACH = 0.2  # of the mesh's diagonal: the farthest that one moves in that time


class Tracks:
    def __init__(self, domain: Domain) -> None:
        self._reach = _REACH * domain.diagonal
        #: A row that describes each of those that were last seen, in the order of their numbers.
        self.previous = np.empty((0, 0))
        self.numbers, self._count = np.empty(0, int), 0

    def link(self, rows: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The numbers of these, from their gaps to the previous. Nearest pairs go first."""
        numbers = np.full(len(rows), -1)
        while gaps.size and gaps.min() <= self._reach:
            own, earlier = np.unravel_index(gaps.argmin(), gaps.shape)
            numbers[own] = self.numbers[earlier]
            gaps[own, :] = gaps[:, earlier] = np.inf
        new = np.flatnonzero(numbers < 0)
        numbers[new] = self._count + np.arange(len(new))
        self._count += len(new)
        self.numbers, self.previous = np.sort(numbers), rows[np.argsort(numbers)]
        return numbers

    def memory(self) -> Memory:
        previous = np.column_stack([self.numbers, self.previous])
        return {"previous": previous.tolist(), "tracks": self._count}

    def resume(self, previous: list[list[float]], count: int, width: int) -> None:
        table = np.reshape(previous, (-1, 1 + width))
        self.numbers, self.previous, self._count = table[:, 0].astype(int), table[:, 1:], count
