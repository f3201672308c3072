"""fields.vtkhdf: every field at full order, as a time series."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..geometry import shapes
from .observer import Memory, Sampler
from .slabs import Layout
from .vtkhdf import Series


def frame_times(every: float, end: float) -> list[float]:
    count = math.floor(end / every + 1e-9)
    times = [index * every for index in range(count + 1)]
    return [*(t for t in times if t < end - 1e-9 * min(every, end)), end]


class Fields(Sampler):
    files = ("fields.vtkhdf",)

    def __init__(self, layout: Layout, names: Sequence[str], every: float, end: float) -> None:
        super().__init__(every)
        self._layout, self._names, self._end = layout, names, end
        space = layout.space
        # VTK assumes equispaced nodes.
        self._reference = shapes.equispaced(space.domain.shape, space.degree).points
        self._to_equispaced = shapes.basis(space.element, self._reference).T.copy()

    def _open(self, folder: Path, memory: Memory | None) -> None:
        self._times = frame_times(self._schedule.every or self._end, self._end)
        path = folder / self.files[0]
        self._series = Series(self._layout, path, self._reference, self._names, self._times)
        if memory is None:
            self._series.create()
        else:
            self._series.reopen(memory["frames"])

    def _record(self, t: float, state: np.ndarray) -> None:
        if self._series.frames == len(self._times):
            return  # the last multiple of `every` was the end, but for rounding
        space, arrays = self._layout.space, np.empty_like(state)
        for cells in space.domain.chunks(space.element.dim, space.domain.local_cells):
            dofs = space.dofs[cells].astype(np.intp)
            for values, array in zip(state, arrays, strict=True):
                array[dofs] = values[dofs] @ self._to_equispaced
        self._series.append(list(arrays))

    def _memory(self) -> Memory:
        self._series.synchronise()
        return {"frames": self._series.frames}
