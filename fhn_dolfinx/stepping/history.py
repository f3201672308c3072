"""The last few time levels, and the accepted step that observers are told of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.vectors import Combiner, Distances, Pardon
from .polynomials import value_weights


class History:
    """The last states, which `slots` and `offsets` list from the newest back; and a spare slot.

    Offsets are sums of steps, not differences of times, so they stay exact late in a run.
    """

    def __init__(self, state: np.ndarray, capacity: int, combiner: Combiner) -> None:
        self._combiner = combiner
        self.levels = np.zeros((capacity + 1, *state.shape))
        self._addresses = [level.ctypes.data for level in self.levels]
        #: How many are kept. A slot that is never used takes no memory.
        self.depth = capacity
        self.levels[0] = state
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


@dataclass(frozen=True)
class Step:
    """An accepted step to `t`, with the scheme's polynomial over it. Valid until the next one."""

    t: float
    size: float
    order: int
    history: History
    age: int = 0  # of the level at `t`: a start makes several levels at once
    ends_interval: bool = True  # whether `t` is one of the paper's levels t_n

    @property
    def state(self) -> np.ndarray:
        return self.history[self.age]

    @property
    def slots(self) -> list[int]:
        """The levels through which the polynomial passes."""
        return self.history.slots[: self.order + 1]

    @property
    def offsets(self) -> list[float]:
        """Their times, relative to `t`."""
        offsets = self.history.offsets
        return [offset - offsets[self.age] for offset in offsets[: self.order + 1]]

    def weights(self, t: float) -> list[float]:
        return value_weights(self.offsets, t - self.t)

    def state_at(self, t: float, rows: list[int]) -> np.ndarray:
        """Of the fields with these rows."""
        is_whole = rows == list(range(len(self.state)))
        if t == self.t:
            return self.state if is_whole else self.state[rows]
        if not is_whole:
            return np.tensordot(self.weights(t), self.history.levels[np.ix_(self.slots, rows)], 1)
        state = np.empty_like(self.state)
        self.history.combine([self.weights(t)], state)
        return state
