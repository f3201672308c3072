"""The last few time levels."""

import copy
from collections.abc import Sequence

import numpy as np

from ..kernels.vectors import Combiner, Distances, Pardon


class History:
    """The last states, which `slots` and `offsets` list from the newest back; and a spare slot.

    Offsets are sums of steps, not differences of times, so they stay exact late in a run.
    """

    def __init__(self, shape: tuple[int, ...], capacity: int, combiner: Combiner) -> None:
        """It starts with one level of zeros."""
        self._combiner, self.capacity = combiner, capacity
        self.levels = np.zeros((capacity + 1, *shape))
        self._addresses = [level.ctypes.data for level in self.levels]
        #: How many are kept. A slot that is never used takes no memory.
        self.depth = capacity
        self.slots, self.offsets = [0], [0.0]

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, age: int) -> np.ndarray:
        return self.levels[self.slots[age]]

    def _spare_slot(self) -> int:
        return next(slot for slot in range(len(self.levels)) if slot not in self.slots)

    def spare(self) -> np.ndarray:
        """A state that is written here needs no copy when it is pushed."""
        return self.levels[self._spare_slot()]

    def addresses(self, count: int) -> list[int]:
        return [self._addresses[slot] for slot in self.slots[:count]]

    def push(self, state: np.ndarray, size: float) -> None:
        slot, kept = self._spare_slot(), self.depth - 1
        if state.ctypes.data != self._addresses[slot]:
            self.levels[slot] = state
        self.slots = [slot, *self.slots[:kept]]
        self.offsets = [0.0, *(offset - size for offset in self.offsets[:kept])]

    def forget(self) -> None:
        """Keep the newest level alone: the solution has a kink here."""
        del self.slots[1:], self.offsets[1:]

    def combine(self, rows: np.ndarray | Sequence[Sequence[float]], out: np.ndarray) -> None:
        """out[i] = Σ rows[i][age] × the level of that age."""
        self._combiner(np.ascontiguousarray(rows, float), self.slots, self.levels, out)

    def combined(self, weights: Sequence[float], rows: Sequence[int]) -> np.ndarray:
        """Σ weights[age] × the level of that age, for some fields."""
        out = np.empty((len(rows), self.levels.shape[2]))
        for row, values in zip(rows, out, strict=True):
            self._combiner(np.array([weights]), self.slots, self.levels[:, row], values)
        return out

    def preview(self, size: float) -> "History":
        """As it will be once the spare slot is pushed. The two share their levels."""
        other = copy.copy(self)
        other.depth = len(self) + 1
        other.push(self.spare(), size)
        return other

    def distances(
        self, weights: Sequence[float], state: np.ndarray, pardon: Pardon | None = None
    ) -> Distances:
        """Each field's distances from Σ weights[age] × the level of that age."""
        return self._combiner.distances(weights, self.slots, self.levels, state, pardon)

    def distances_of(
        self, rows: list[int], weights: Sequence[float], state: np.ndarray
    ) -> list[float]:
        """The largest of them for some fields, on this rank."""
        views = ((self.levels[:, row, None], state[row, None]) for row in rows)
        return [self._combiner.own_distance(weights, self.slots, *view) for view in views]

    def several_distances(
        self, weights: Sequence[Sequence[float]], state: np.ndarray
    ) -> np.ndarray:
        return self._combiner.several_distances(weights, self.slots, self.levels, state)
