"""Arrays as the kernels like them, and their linear combinations."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .compiler import Compiler, addresses, c_function, kernel_source

_CACHE_LINE = 64
_MAX_ROWS, _MAX_LEVELS = 3, 6  # as in combine.c


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    """They start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned(values: np.ndarray) -> np.ndarray:
    """A contiguous array that starts on a cache line: this one, or a copy."""
    if values.flags.c_contiguous and values.ctypes.data % _CACHE_LINE == 0:
        return values
    result = aligned_zeros(values.shape, values.dtype)
    result[...] = values
    return result


class Extents(NamedTuple):
    """Of each field, over all ranks."""

    lowest: np.ndarray
    highest: np.ndarray
    change: np.ndarray  # the largest, since the last level

    @property
    def peaks(self) -> np.ndarray:
        return np.maximum(self.highest, -self.lowest)


class Distances(NamedTuple):
    """Of each field, over all ranks. They are infinite where there is a NaN."""

    largest: np.ndarray
    typical: np.ndarray  # with a pardon: the mean that weighs each node by its own distance


class Pardon(NamedTuple):
    """Of a distance, up to `factor` × `kinks` counts only by its `share`."""

    kinks: np.ndarray
    factor: float
    share: float


class Combiner:
    def __init__(self, compiler: Compiler, comm: MPI.Comm, owned: int) -> None:
        self.owned = owned
        library, self._comm = (
            compiler.kernel(kernel_source("bits.h", "combine.c", "roughness.c")),
            comm,
        )
        self._combine = c_function(library, "combine", "llllpppp")
        self._distances = c_function(library, "distances", "lllllppppppdd")
        self._several = c_function(library, "several_distances", "llllppppp")
        self._extents = c_function(library, "extents", "llppp")
        self._roughness = c_function(library, "roughness", "llllppppppdd")
        self._slots = np.zeros(_MAX_LEVELS, np.int64)

    def owning(self, owned: int) -> "Combiner":
        """The same, for vectors of which so many entries are this rank's own."""
        other = copy.copy(self)
        other.owned = owned
        return other

    def __call__(
        self, weights: np.ndarray, slots: Sequence[int], levels: np.ndarray, out: np.ndarray
    ) -> None:
        """out[i] = Σ weights[i, j] × levels[slots[j]]"""
        rows, count = weights.shape
        assert rows <= _MAX_ROWS and out.size == rows * levels[0].size
        self._slots[:count] = slots[:count]
        arrays = weights, self._slots, levels, out
        stride = levels.strides[0] // levels.itemsize
        self._combine(rows, count, levels[0].size, stride, *addresses(*arrays))

    def distances(
        self,
        weights: Sequence[float],
        slots: Sequence[int],
        levels: np.ndarray,
        state: np.ndarray,
        pardon: Pardon | None = None,
    ) -> Distances:
        """Of |state − Σ weights[j] × levels[slots[j]]|."""
        parts = self._measure(weights, slots, levels, state, pardon)
        largest = self.largest(parts[0])
        if pardon is None:
            return Distances(largest, largest)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, parts[1:])
        sums, squares = parts[1:]
        sound = np.isfinite(squares) & (sums > 0)
        return Distances(largest, np.divide(squares, sums, out=largest.copy(), where=sound))

    def own_distance(
        self, weights: Sequence[float], slots: Sequence[int], levels: np.ndarray, state: np.ndarray
    ) -> float:
        """The largest on this rank. The arrays may be views of a single field."""
        return self._measure(weights, slots, levels, state, None)[0, 0]

    def several_distances(
        self,
        weights: Sequence[Sequence[float]],
        slots: Sequence[int],
        levels: np.ndarray,
        state: np.ndarray,
    ) -> np.ndarray:
        """The largest for up to four lists of weights, in one pass: (lists, fields)."""
        (fields, size), count = state.shape, max(map(len, weights))
        table, out = np.zeros((4, count)), np.empty((4, fields))
        for row, own in zip(table, weights, strict=False):
            row[: len(own)] = own
        self._slots[:count] = slots[:count]
        self._several(
            fields, count, self.owned, size, *addresses(table, self._slots, levels, state, out)
        )
        return self.largest(out[: len(weights)])

    def roughness(
        self,
        levels: Sequence[np.ndarray],
        weights: np.ndarray,
        allowed: np.ndarray,
        pardon: Pardon | None = None,
        nodes: np.ndarray | None = None,
    ) -> np.ndarray:
        """Two sums of the levels at each node, over what is `allowed`, in the worst field."""
        fields, size = levels[0].shape
        out = np.empty((2, size if nodes is None else len(nodes)), np.float32)
        scales = np.divide(1, allowed, out=np.zeros(fields), where=allowed > 0)
        places = np.array(addresses(*levels), np.uintp)
        kinks, *shares = pardon or (None, 0.0, 0.0)
        arrays = addresses(nodes, places, weights, scales, kinks, out)
        self._roughness(fields, len(levels), size, out.shape[1], *arrays, *shares)
        return out

    def peaks(self, state: np.ndarray) -> np.ndarray:
        """Each field's largest magnitude on any rank; infinite if it holds a NaN."""
        return self.largest(self._measure((), (), state, state, None)[0])

    def _measure(
        self,
        weights: Sequence[float],
        slots: Sequence[int],
        levels: np.ndarray,
        state: np.ndarray,
        pardon: Pardon | None,
    ) -> np.ndarray:
        (fields, size), count, out = state.shape, len(weights), np.empty((3, len(state)))
        self._slots[:count] = slots[:count]
        arrays = np.array(weights, float), self._slots, levels, np.ascontiguousarray(state), out
        pardoned = (pardon.kinks.ctypes.data, pardon.factor, pardon.share) if pardon else (0, 0, 0)
        stride = levels.strides[0] // levels.itemsize
        self._distances(fields, count, self.owned, size, stride, *addresses(*arrays), *pardoned)
        return out

    def extents(self, state: np.ndarray, last: np.ndarray) -> Extents:
        out = np.empty((3, len(state)))
        self._extents(*state.shape, state.ctypes.data, last.ctypes.data, out.ctypes.data)
        highest, negated_lowest, change = self.largest(out)
        return Extents(-negated_lowest, highest, change)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """In place, over the ranks. A NaN becomes infinite."""
        np.fmin(values, np.inf, out=values)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
        return values
