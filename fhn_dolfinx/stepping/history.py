"""The last few time levels."""

import copy
from collections.abc import Sequence

import numpy as np


class History:
    """The last states, which `slots` and `offsets` list from the newest back; and a spare slot.

    Offsets are sums of steps, not differences of times, so they stay exact late in a run.
    """

    def __init__(self, states: Sequence[np.ndarray]) -> None:
        """These are its slots. It starts with one level, in the first."""
        self.capacity, self._states = len(states) - 1, list(states)
        #: How many are kept. A slot that is never used takes no memory.
        self.depth = self.capacity
        self.slots, self.offsets = [0], [0.0]

    @classmethod
    def of_zeros(cls, shape: tuple[int, ...], capacity: int) -> "History":
        return cls([np.zeros(shape) for _ in range(capacity + 1)])

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, age: int) -> np.ndarray:
        return self._states[self.slots[age]]

    def newest(self, count: int | None = None) -> list[np.ndarray]:
        return [self._states[slot] for slot in self.slots[:count]]

    def _spare_slot(self) -> int:
        return next(slot for slot in range(self.capacity + 1) if slot not in self.slots)

    def spare(self) -> np.ndarray:
        """A state that is written here needs no copy when it is pushed."""
        return self._states[self._spare_slot()]

    def push(self, state: np.ndarray, size: float) -> None:
        """The state is copied, unless it is the spare one."""
        slot, kept = self._spare_slot(), self.depth - 1
        if state is not self._states[slot]:
            self._states[slot][:] = state
        self.slots = [slot, *self.slots[:kept]]
        self.offsets = [0.0, *(offset - size for offset in self.offsets[:kept])]

    def adopt(self, state: np.ndarray, size: float) -> None:
        """Push a state that nothing else holds, without a copy."""
        self._states[self._spare_slot()] = state
        self.push(state, size)

    def release(self) -> None:
        """Give back the memory of the slots that hold no level."""
        for slot in set(range(self.capacity + 1)).difference(self.slots):
            self._states[slot] = np.zeros(self[0].shape)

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
