"""fields.vtkhdf: every field at full order, as a time series."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from ..geometry import shapes
from ..parallel import largest
from ..space.limiting import Limiter
from ..space.tissue import Tissue
from ..storage.layout import Layout
from ..storage.vtkhdf import Series, check_series, series_bytes
from ..system.initial import may_start_with_jump
from .observer import Memory, Sampler

# Beside a jump, a cell's polynomial overshoots by less than so many times its part of the highest
# degree. At a smooth peak between the nodes, that part is far smaller.
_RIPPLE = 3.0
_ROUNDING = 1e-12  # of a field's peak: what resampling adds to a plateau


class Fields(Sampler):
    files = ("fields.vtkhdf",)

    def __init__(
        self, layout: Layout, tissue: Tissue, rows: Mapping[str, int], every: float, end: float
    ) -> None:
        super().__init__(every, list(rows.values()))
        names = list(rows)
        self._layout, self._names, self._end = layout, names, end
        space = layout.space
        # VTK assumes equispaced nodes, as ours are up to degree 2.
        self._reference = shapes.equispaced(space.domain.shape, space.degree).points
        self._to_equispaced = shapes.basis(space.element, self._reference).T.copy()
        #: The fields that may jump in the first frame; and those that keep their jumps.
        self._rough = [i for i, name in enumerate(names) if may_start_with_jump(tissue, name)]
        self._lasting = [i for i in self._rough if not tissue.equations.diffuses(names[i])]
        self.least_bytes = series_bytes(layout, names, 1 + self._frames_to_come())

    def _frames_to_come(self) -> int:
        schedule = self._schedule
        return math.ceil(self._end / (schedule.every or self._end) - 1e-12) - schedule.count

    def check(self, folder: Path, memory: Memory) -> None:
        saved = memory["frames"], memory.get("checksums", {})
        check_series(self._layout, folder / self.files[0], self._names, *saved)

    def _open(self, folder: Path, memory: Memory | None) -> None:
        capacity = (memory["frames"] if memory else 1) + self._frames_to_come()
        path = folder / self.files[0]
        self._series = Series(self._layout, path, self._reference, self._names, capacity)
        if memory is None:
            self._series.create()
        else:
            self._series.reopen(memory["frames"], memory.get("checksums", {}))

    def _record(self, t: float, state: np.ndarray) -> None:
        frame = state
        if self._layout.space.degree > 2:
            frame = self._equispaced(state)
            for row in self._lasting if t else self._rough:
                self._limit(state[row], frame[row])
        self._series.append(t, list(frame))

    @cached_property
    def _limiter(self) -> Limiter:
        space = self._layout.space
        return Limiter(space, shapes.equispaced(space.domain.shape, space.degree))

    @cached_property
    def _to_highest_degree(self) -> np.ndarray:
        """From a cell's values, to what a polynomial of one degree less cannot fit of them."""
        space = self._layout.space
        lower = shapes.equispaced(space.domain.shape, space.degree - 1)
        basis = shapes.basis(lower, space.element.points)
        return np.eye(len(basis)) - basis @ np.linalg.pinv(basis)

    def _limit(self, nodal: np.ndarray, saved: np.ndarray) -> None:
        """Beside a jump, keep the saved values within the range of the nodal ones."""
        space = self._layout.space
        low, high = -largest(space.comm, -nodal), largest(space.comm, nodal)
        dofs, beyond = space.dofs[: space.domain.owned_cells], np.maximum(saved - high, low - saved)
        overshoots = beyond[dofs].max(axis=1)
        cells = np.flatnonzero(overshoots > _ROUNDING * max(abs(low), abs(high)))
        ripples = np.abs(nodal[dofs[cells]] @ self._to_highest_degree).max(axis=1)
        is_rough = np.zeros(len(dofs))
        is_rough[cells] = overshoots[cells] < _RIPPLE * ripples
        if space.comm.allreduce(is_rough.any()):
            may_move = space.summed(is_rough[:, None]) > 0
            bounds = np.where(may_move, low, saved), np.where(may_move, high, saved)
            saved[:] = self._limiter.limited(saved, *bounds, self._limiter.amount(saved))
        np.clip(saved, low, high, out=saved, where=beyond <= _ROUNDING * max(abs(low), abs(high)))

    def _equispaced(self, state: np.ndarray) -> np.ndarray:
        space, arrays = self._layout.space, np.empty_like(state)
        for cells in space.domain.chunks(space.element.dim, space.domain.local_cells):
            dofs = space.dofs[cells].astype(np.intp)
            for values, array in zip(state, arrays, strict=True):
                array[dofs] = values.take(dofs) @ self._to_equispaced
        return arrays

    def _memory(self) -> Memory:
        return {"frames": len(self._series.times), "checksums": self._series.save()}

    def flush(self) -> None:
        self._series.publish()
