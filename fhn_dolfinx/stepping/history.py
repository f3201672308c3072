"""The last few time levels, and the accepted step that observers are told of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.vectors import Combiner, Distances, Pardon
from .polynomials import value_weights


class History:
    """A ring of states. `slots` and `offsets` list them from the newest back.

    Offsets are sums of steps, not differences of times, so they stay exact late in a run.
    """

    def __init__(self, state: np.ndarray, capacity: int, combiner: Combiner) -> None:
        self._combiner = combiner
        self.levels = np.zeros((capacity, *state.shape))
        self.levels[0] = state
        self.slots, self.offsets = [0], [0.0]

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, age: int) -> np.ndarray:
        return self.levels[self.slots[age]]

    def push(self, state: np.ndarray, size: float) -> None:
        slot = (self.slots[0] + 1) % len(self.levels)
        self.levels[slot] = state
        kept = len(self.levels) - 1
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

    def state_at(self, t: float) -> np.ndarray:
        if t == self.t:
            return self.state
        state = np.empty_like(self.state)
        self.history.combine([self.weights(t)], state)
        return state
