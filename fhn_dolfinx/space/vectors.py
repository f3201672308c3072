"""Arrays as the kernels like them, and their linear combinations."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from .compiler import Compiler, c_function, kernel_source

_CACHE_LINE = 64
_MAX_ROWS, _MAX_LEVELS = 3, 6  # as in combine.c


def aligned(values: np.ndarray) -> np.ndarray:
    """A contiguous array that starts on a cache line: this one, or a copy."""
    if values.flags.c_contiguous and values.ctypes.data % _CACHE_LINE == 0:
        return values
    raw = np.empty(values.nbytes + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    copy = raw[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy


class Combiner:
    def __init__(self, compiler: Compiler, comm: MPI.Comm) -> None:
        library, self._comm = compiler.kernel(kernel_source("combine.c")), comm
        self._combine = c_function(library, "combine", "lllpppp")
        self._distances = c_function(library, "distances", "lllppppp")
        self._slots = np.zeros(_MAX_LEVELS, np.int64)

    def __call__(
        self, weights: np.ndarray, slots: Sequence[int], levels: np.ndarray, out: np.ndarray
    ) -> None:
        """out[i] = Σ weights[i, j] × levels[slots[j]]"""
        rows, count = weights.shape
        assert rows <= _MAX_ROWS and out.size == rows * levels[0].size
        self._slots[:count] = slots[:count]
        arrays = weights, self._slots, levels, out
        self._combine(rows, count, levels[0].size, *(array.ctypes.data for array in arrays))

    def distances(
        self, weights: Sequence[float], slots: Sequence[int], levels: np.ndarray, state: np.ndarray
    ) -> np.ndarray:
        """Each field's largest |state − Σ weights[j] × levels[slots[j]]| on any rank.

        It is infinite where there is a NaN.
        """
        (fields, size), count, out = state.shape, len(weights), np.empty(len(state))
        self._slots[:count] = slots[:count]
        arrays = np.array(weights, float), self._slots, levels, np.ascontiguousarray(state), out
        self._distances(fields, count, size, *(array.ctypes.data for array in arrays))
        np.fmin(out, np.inf, out=out)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, out, op=MPI.MAX)
        return out
