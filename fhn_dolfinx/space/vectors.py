"""Arrays as the kernels like them, and their linear combinations."""

from collections.abc import Sequence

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
    def __init__(self, compiler: Compiler) -> None:
        self._combine = c_function(
            compiler.kernel(kernel_source("combine.c")), "combine", "lllpppp"
        )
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
