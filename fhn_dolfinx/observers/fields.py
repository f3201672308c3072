"""fields.vtkhdf: every field at full order, as a time series."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..geometry import shapes
from ..storage.layout import Layout
from ..storage.vtkhdf import Series, series_bytes
from .observer import Memory, Sampler


class Fields(Sampler):
    files = ("fields.vtkhdf",)

    def __init__(self, layout: Layout, rows: Mapping[str, int], every: float, end: float) -> None:
        super().__init__(every, list(rows.values()))
        names = list(rows)
        self._layout, self._names, self._end = layout, names, end
        space = layout.space
        # VTK assumes equispaced nodes, as ours are up to degree 2.
        self._reference = shapes.equispaced(space.domain.shape, space.degree).points
        self._to_equispaced = shapes.basis(space.element, self._reference).T.copy()
        self.least_bytes = series_bytes(layout, names, 1 + self._frames_to_come())

    def _frames_to_come(self) -> int:
        schedule = self._schedule
        return math.ceil(self._end / (schedule.every or self._end) - 1e-12) - schedule.count

    def _open(self, folder: Path, memory: Memory | None) -> None:
        capacity = (memory["frames"] if memory else 1) + self._frames_to_come()
        path = folder / self.files[0]
        self._series = Series(self._layout, path, self._reference, self._names, capacity)
        if memory is None:
            self._series.create()
        else:
            self._series.reopen(memory["frames"])

    def _record(self, t: float, state: np.ndarray) -> None:
        space = self._layout.space
        self._series.append(t, list(state if space.degree <= 2 else self._equispaced(state)))

    def _equispaced(self, state: np.ndarray) -> np.ndarray:
        space, arrays = self._layout.space, np.empty_like(state)
        for cells in space.domain.chunks(space.element.dim, space.domain.local_cells):
            dofs = space.dofs[cells].astype(np.intp)
            for values, array in zip(state, arrays, strict=True):
                array[dofs] = values.take(dofs) @ self._to_equispaced
        return arrays

    def _memory(self) -> Memory:
        self._series.synchronise()
        return {"frames": len(self._series.times)}
