"""Arrays that start on a cache line, as SIMD loads need."""

import math

import numpy as np

_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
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
