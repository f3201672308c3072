"""The last few time levels."""

import copy
from collections.abc import Sequence

import numpy as np


class History:
    """The last states, which `slots` and `offsets` list from the newest back; and a spare slot.

    Offsets are sums of steps, not differences of times, so they stay exact late in a run.
    """

    def __init__(self, shape: tuple[int, ...], capacity: int) -> None:
        """It starts with one level of zeros."""
        self.capacity, self.levels = capacity, np.zeros((capacity + 1, *shape))
        self._states = list(self.levels)
        #: How many are kept. A slot that is never used takes no memory.
        self.depth = capacity
        self.slots, self.offsets = [0], [0.0]

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, age: int) -> np.ndarray:
        return self._states[self.slots[age]]

    def newest(self, count: int | None = None) -> list[np.ndarray]:
        return [self._states[slot] for slot in self.slots[:count]]

    def _spare_slot(self) -> int:
        return next(slot for slot in range(len(self.levels)) if slot not in self.slots)

    def spare(self) -> np.ndarray:
        """A state that is written here needs no copy when it is pushed."""
        return self._states[self._spare_slot()]

    def push(self, state: np.ndarray, size: float) -> None:
        slot, kept = self._spare_slot(), self.depth - 1
        if state is not self._states[slot]:
            self.levels[slot] = state
        self.slots = [slot, *self.slots[:kept]]
        self.offsets = [0.0, *(offset - size for offset in self.offsets[:kept])]

    def forget(self) -> None:
        """Keep the newest level alone: the solution has a kink here."""
        del self.slots[1:], self.offsets[1:]

    def combined(self, weights: Sequence[float], row: int | slice = slice(None)) -> np.ndarray:
        """Σ weights[age] × the level of that age."""
        total = weights[0] * self[0][row]
        for age, weight in enumerate(weights[1:], start=1):
            total += weight * self[age][row]
        return total

    def preview(self, size: float) -> "History":
        """As it will be once the spare slot is pushed. The two share their levels."""
        other = copy.copy(self)
        other.depth = len(self) + 1
        other.push(self.spare(), size)
        return other
