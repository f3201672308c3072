"""The norms of `space/norms.py`, each in one pass over the levels."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..space.norms import JumpAllowance, Levels, Norms, Weights
from .binding import kernel_source, pointer
from .compiler import Compiler

_NONE = (None, 0.0, 0.0)  # in place of an allowance


class CompiledNorms(Norms):
    def __init__(self, comm: MPI.Comm, owned: int, compiler: Compiler) -> None:
        super().__init__(comm, owned)
        self._library = compiler.kernel(kernel_source("bits.h", "norms.c", "roughness.c"))

    def _extents(self, state: np.ndarray, last: np.ndarray) -> np.ndarray:
        self._library.extents(*state.shape, state, last, out := np.empty((3, len(state))))
        return out

    def _distances(self, sums: Sequence[Weights], levels: Levels, state: np.ndarray) -> np.ndarray:
        if len(sums) == 1:
            return self._moments(sums[0], levels, state, None)[:1]
        (fields, size), count, most = state.shape, max(map(len, sums)), self._library.raw.MOST_SUMS
        table, out = np.zeros((most, count)), np.empty((most, fields))
        for row, weights in zip(table, sums, strict=False):
            row[: len(weights)] = weights
        places = list(map(pointer, levels[:count]))
        self._library.several_distances(fields, count, self.owned, size, table, places, state, out)
        return out[: len(sums)]

    def _moments(
        self, weights: Weights, levels: Levels, state: np.ndarray, allowance: JumpAllowance | None
    ) -> np.ndarray:
        (fields, size), count, out = state.shape, len(weights), np.empty((3, len(state)))
        arrays = list(weights), list(map(pointer, levels[:count])), np.ascontiguousarray(state), out
        self._library.distances(fields, count, self.owned, size, *arrays, *allowance or _NONE)
        return out

    def roughness(
        self,
        levels: Levels,
        weights: np.ndarray,
        scales: np.ndarray,
        allowance: JumpAllowance | None,
        nodes: np.ndarray | None,
    ) -> np.ndarray:
        """Two sums of the levels at each node, times the `scales`, in the worst field."""
        fields, size = levels[0].shape
        out = np.empty((2, size if nodes is None else len(nodes)), np.float32)
        arrays = nodes, list(map(pointer, levels)), weights, scales, out
        self._library.roughness(
            fields, len(levels), size, out.shape[1], *arrays, *allowance or _NONE
        )
        return out

    def combine(
        self, levels: Levels, sums: Sequence[Weights], outs: Levels, nodes: np.ndarray | None = None
    ) -> None:
        """Write each sum of the levels, at some nodes or at all. Then `outs` may be levels too."""
        (fields, size), length = levels[0].shape, outs[0].shape[1]
        inputs = nodes, list(map(pointer, levels)), len(sums), np.array(sums)
        self._library.combine_levels(
            fields, len(levels), size, length, *inputs, list(map(pointer, outs))
        )
