"""Stepping along a grid that is known beforehand."""

from collections.abc import Iterator
from typing import Any

from ..case.schema import Time
from .blow_up import Growth
from .grids import Grid, Segment
from .history import History
from .scheme import Scheme
from .step import Step


class FixedSteps:
    def __init__(self, scheme: Scheme, time: Time) -> None:
        self._scheme, self._time = scheme, time
        self.memory: dict[str, Any] = {}
        self._growth = Growth(scheme.system, self.memory)
        self.rejected = 0

    def grid(self, start: float, end: float) -> Grid:
        return Grid(self._time, start, end, fewest=self._scheme.order)

    def cross(self, segment: Segment, t: float, history: History) -> Iterator[Step]:
        scheme, grid = self._scheme, self.grid(segment.start, segment.end)
        done = grid.index_of(t) if len(history) > 1 else None
        # A run that goes on to a later end may find itself on another grid.
        if not done or abs(grid.size(done - 1) + history.offsets[1]) > 1e-9 * grid.size(0):
            history.forget()
            grid, done = self.grid(t, segment.end), 0

        def step(index: int, age: int = 0) -> Step:
            level = index % 2 == 0 or index == grid.count or not (grid.paired or scheme.in_pairs)
            return Step(grid.time(index), grid.size(index - 1), scheme.order, history, age, level)

        if done == 0 and scheme.start_steps:
            done = scheme.start_steps
            times = [grid.time(index) for index in range(done + 1)]
            scheme.start(history, times, [grid.size(index) for index in range(done)])
            self._growth.check(history)
            yield from (step(index, age=done - index) for index in range(1, done + 1))
        for index in range(done + 1, grid.count + 1):
            corrects, size = index % 2 == 0 or index == grid.count, grid.size(index - 1)
            scheme.accept(history, scheme.advance(history, grid.time(index), size, corrects), size)
            self._growth.check(history)
            yield step(index)
