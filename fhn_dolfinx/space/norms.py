"""Maximum norms of states and of their differences in time, field by field and over all ranks."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

type Weights = Sequence[float]  # of the first levels in a sum
type Levels = Sequence[np.ndarray]


class Extents(NamedTuple):
    lowest: np.ndarray
    highest: np.ndarray
    change: np.ndarray  # the largest, since the last level

    @property
    def peaks(self) -> np.ndarray:
        return np.maximum(self.highest, -self.lowest)


class JumpAllowance(NamedTuple):
    """At a node with a kink, a distance of up to `factor` × `kinks` counts only by its `share`."""

    kinks: np.ndarray
    factor: float
    share: float


class Norms:
    """A NaN counts as infinite. All methods are collective."""

    def __init__(self, comm: MPI.Comm, owned: int) -> None:
        self._comm, self.owned = comm, owned

    def restricted(self, owned: int) -> Self:
        """For vectors of which so many entries are this rank's own."""
        other = copy.copy(self)
        other.owned = owned
        return other

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Over the ranks, in place."""
        np.fmin(values, np.inf, out=values)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
        return values

    def peaks(self, state: np.ndarray) -> np.ndarray:
        return self.distances([()], (), state)[0]

    def extents(self, state: np.ndarray, last: np.ndarray) -> Extents:
        highest, negated_lowest, change = self.largest(self._extents(state, last))
        return Extents(-negated_lowest, highest, change)

    def distances(self, sums: Sequence[Weights], levels: Levels, state: np.ndarray) -> np.ndarray:
        """The largest |state − Σ weights[j] levels[j]| for each list of weights: (sums, fields)."""
        return self.largest(self._distances(sums, levels, state))

    def allowed_distances(
        self, weights: Weights, levels: Levels, state: np.ndarray, allowance: JumpAllowance
    ) -> tuple[np.ndarray, np.ndarray]:
        """The largest distance d that remains; and the typical one, Σ d²/Σ d."""
        moments = self._moments(weights, levels, state, allowance)
        largest = self.largest(moments[0])
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, moments[1:])
        sums, squares = moments[1:]
        is_sound = np.isfinite(largest + squares) & (sums > 0)
        return largest, np.divide(squares, sums, out=largest.copy(), where=is_sound)

    def _extents(self, state: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.max([state, -state, np.abs(state - last)], axis=2, initial=-np.inf)

    def _distances(self, sums: Sequence[Weights], levels: Levels, state: np.ndarray) -> np.ndarray:
        return np.array(
            [self._pointwise(own, levels, state).max(axis=1, initial=0) for own in sums]
        )

    def _moments(
        self, weights: Weights, levels: Levels, state: np.ndarray, allowance: JumpAllowance
    ) -> np.ndarray:
        distances, (kinks, factor, share) = self._pointwise(weights, levels, state), allowance
        distances = np.maximum(distances - factor * kinks[:, : self.owned], share * distances)
        return np.array(
            [distances.max(axis=1, initial=0), distances.sum(axis=1), (distances**2).sum(axis=1)]
        )

    def _pointwise(self, weights: Weights, levels: Levels, state: np.ndarray) -> np.ndarray:
        total = sum(weight * level for weight, level in zip(weights, levels, strict=False))
        return np.abs(state - total)[:, : self.owned]
