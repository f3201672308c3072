"""Stepping along a grid that is known beforehand."""

from collections.abc import Iterator

import numpy as np

from ..grids import SLACK, Grid, Segment
from ..history import History
from ..schemes.scheme import Scheme
from ..step import Step
from .controller import Controller, Stateful
from .growth import GrowthCheck


class FixedSteps(Controller):
    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._growth = scheme, GrowthCheck(scheme.system)

    def parts(self) -> dict[str, Stateful]:
        return {"growth": self._growth}

    def grid(self, start: float, end: float) -> Grid:
        return Grid(self._scheme.system.settings, start, end, fewest=self._scheme.order)

    def cross(self, segment: Segment, t: float, history: History) -> Iterator[Step]:
        scheme, grid = self._scheme, self.grid(segment.start, segment.end)
        done = grid.index_of(t)
        if done is None:  # a run that goes on to a later end may find itself on another grid
            grid, done = self.grid(t, segment.end), 0
        if not done or (
            len(history) > 1
            and abs(grid.size(done - 1) + history.offsets[1]) > SLACK * grid.size(0)
        ):
            history.forget()
        in_pairs = grid.paired or scheme.in_pairs

        def step(index: int, age: int = 0) -> Step:
            level = index % 2 == 0 or index == grid.count or not in_pairs
            return Step(grid.time(index), grid.size(index - 1), scheme.order, history, age, level)

        count = scheme.start_steps if len(history) == 1 else 0
        # Where the start does not fit into the grid, it takes place within a step.
        while (
            count and done < grid.count and (done + count > grid.count or (in_pairs and done % 2))
        ):
            times = np.linspace(grid.time(done), grid.time(done + 1), count + 1).tolist()
            self._start(history, times, [grid.size(done) / count] * count)
            yield step(done := done + 1)
        if count and done < grid.count:
            indices = range(done, (done := done + count) + 1)
            self._start(history, [*map(grid.time, indices)], [*map(grid.size, indices[:-1])])
            yield from (step(index, age=done - index) for index in indices[1:])
        for index in range(done + 1, grid.count + 1):
            corrects, size = index % 2 == 0 or index == grid.count, grid.size(index - 1)
            scheme.accept(history, scheme.advance(history, grid.time(index), size, corrects), size)
            self._growth.check(history)
            yield step(index)

    def _start(self, history: History, times: list[float], sizes: list[float]) -> None:
        history.forget()
        self._scheme.start(history, times, sizes)
        self._growth.check(history)
