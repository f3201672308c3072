"""Short steps only where they are needed: around the fronts. The rest takes one long step.

A long step holds the rough nodes, its core, and is checked at every other node. The core and what
fails, with an overlap, then form a window. That takes adaptive steps of its own, while its rim
follows the long step's polynomial. If the two part near the rim, the long step is cut short there.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field

import numpy as np

from ...errors import BlowUpError
from ...space.window import Window
from ...system.system import System
from ..control.adaptive import AdaptiveSteps
from ..control.controller import Arrays, Controller, Stateful
from ..grids import SLACK, Segment
from ..history import History
from ..polynomials import value_weights
from ..schemes.bdf import Bdf
from ..step import Step, WindowStep
from .long_steps import LongSteps
from .window_levels import WindowLevels, compiled_norms

_LONGEST_WAIT = 64  # steps of the whole mesh between two tries at a window, which cost about one
_RIM_MISMATCH = 3.0  # in allowed errors. A long step's own predictor may be as far from it


class _Interpolant:
    """One field's polynomial of the long step, at some nodes of a window. It is a `Constraint`."""

    def __init__(self, outer: Step, window: Window, row: int, nodes: np.ndarray) -> None:
        self.nodes, self._t, self._offsets = nodes, outer.t, outer.offsets
        self._levels = outer.levels(row, window.nodes[nodes])

    def values(self, t: float) -> np.ndarray:
        return np.dot(value_weights(self._offsets, t - self._t), self._levels)


@dataclass
class WindowState:
    wait: int = 0  # steps of the whole mesh, before a window is tried
    waited: int = 0
    long_steps: int = 0
    short_steps: int = 0
    shares: float = 0.0  # the sum of the window's share of the nodes, over the short steps
    offsets: list[float] = field(default_factory=list)  # of the levels in the window


class WindowedSteps(Controller):
    """While there is a window, the driver's history is that of the long steps."""

    def __init__(self, scheme: Bdf, control: AdaptiveSteps) -> None:
        self._control, self._system = control, scheme.system
        self._long, self.state = LongSteps(scheme, control), WindowState()
        self._rows = [unknown.row for unknown in scheme.system.solver.unknowns]
        self._inner: WindowLevels | None = None
        self._room: np.ndarray | None = None

    def parts(self) -> dict[str, Stateful]:
        return {"windows": self, "long_steps": self._long, **self._control.parts()}

    def summary(self) -> dict[str, float] | None:
        if not (own := self.state).short_steps:
            return None
        counts = {"long_steps": own.long_steps, "short_steps": own.short_steps}
        return counts | {"mean_share": own.shares / own.short_steps}

    def cross(self, segment: Segment, t: float, history: History) -> Iterator[Step]:
        own, end = self.state, segment.end
        if len(history) == 1:
            self._begin(history)
        self._control.begin(history, t, end)
        while t < end:
            if self._inner or own.waited > own.wait:
                t, goes_on = yield from self._long_step(history, t, end)
                if goes_on:
                    continue
                own.wait, own.waited = min(2 * own.wait + 2, _LONGEST_WAIT), 0
                self._leave(history)
            step = self._step(self._system, history, t, end)
            t, own.waited = step.t, own.waited + 1
            if own.waited > own.wait:
                self._long.expect_start()
            yield step
        self._leave(history)

    def _step(
        self, system: System, history: History, t: float, end: float, keep_size_until: float = 0.0
    ) -> Step:
        step = self._control.step(system, history, t, end, keep_size_until)
        self.rejected, self._control.rejected = self.rejected + self._control.rejected, 0
        return step

    def _begin(self, history: History) -> None:
        """Reset at a segment's start, so that a restarted run matches an unbroken one."""
        self.state.wait, self.state.waited, self._inner = 0, 0, None
        self._system.kinetics.start_at(history[0])

    def _leave(self, history: History) -> None:
        if self._inner:
            self._inner.replace(self._system, history, self._long.order)
        self._inner = self._room = None

    def _long_step(
        self, history: History, start: float, end: float
    ) -> Generator[Step, None, tuple[float, bool]]:
        """Returns the time that it has reached, and whether another may follow."""
        jumps, inner = self._system.kinetics.jumps, self._inner
        if inner is None:
            self._long.start(history)
            kept = jumps and jumps._replace(kinks=jumps.kinks.copy())
            every = np.arange(self._system.space.size)
            inner = WindowLevels(every, history.newest(), history.offsets, kept)
        if (taken := self._long.take(history, start, end, is_first=self._inner is None)) is None:
            if jumps and inner.jumps and self._inner is None:
                jumps.kinks[:] = inner.jumps.kinks
            return start, False
        outer, window = taken
        rim = {row: _Interpolant(outer, window, row, window.rim) for row in self._rows}
        with self._system.restricted(window, window.rim, rim) as part:
            if self._room is None:
                self._room = np.zeros((history.capacity + 1, history[0].size))
            short = inner.moved(part, history, outer.order, self._room)
            inner = self._inner = None  # its memory is free for the short steps
            t, step, is_cut_short = yield from self._short_steps(part, short, *taken, start, end)
        levels = short.newest(), short.offsets, part.kinetics.jumps, short.slots
        self._inner = WindowLevels(window.nodes, *levels)
        self.state.offsets, self.state.long_steps = short.offsets, self.state.long_steps + 1
        if t == start:
            return t, False
        joined = self._join(history, self._inner, outer, start, t)
        if step is None:
            return t, False
        self._long.conclude(
            joined, window, cut_at=joined.size / outer.size if is_cut_short else None
        )
        self._control.review_if_due(history[0], t, self._control.state.size)
        yield WindowStep(t, step.size, step.order, short, window=window, outer=joined)
        return t, True

    def _short_steps(
        self, part: System, history: History, outer: Step, window: Window, t: float, end: float
    ) -> Generator[Step, None, tuple[float, Step | None, bool]]:
        """Returns the time, the last step unless that failed, and whether it is an early one."""
        own, share = self.state, self._long.share(window.owned)
        beside = self._long.neighbourhoods.near_rim(window)
        expected = {row: _Interpolant(outer, window, row, beside) for row in self._rows}
        limits = _RIM_MISMATCH * np.array(self._long.state.allowed)
        while True:
            try:
                # Steps of one size end where the long one does, which then needs no interpolation.
                step = self._step(part, history, t, end, keep_size_until=outer.t)
            except BlowUpError:  # the whole mesh will say why
                return t, None, True
            t, own.short_steps, own.shares = step.t, own.short_steps + 1, own.shares + share
            if t == end or min(t + self._control.state.size, end) > outer.t + step.size * SLACK:
                return t, step, False
            distances = (
                (row, step.state[row].take(beside) - x.values(t)) for row, x in expected.items()
            )
            if window.comm.allreduce(
                any((np.abs(distance) > limits[row]).any() for row, distance in distances)
            ):
                return t, step, True
            yield WindowStep(t, step.size, step.order, history, window=window, outer=outer)

    def _join(
        self, history: History, inner: WindowLevels, outer: Step, start: float, t: float
    ) -> Step:
        """End the long step at `t`, with the window's values."""
        state, kinetics = history.spare(), self._system.kinetics
        kinetics.accept()
        if abs(t - outer.t) > SLACK * outer.size:
            weights = value_weights(outer.offsets, t - outer.t)
            levels = outer.history.newest(len(weights))
            compiled_norms(self._system).combine(levels, [weights], [state])
            kinetics.last_evaluated_at(state)
        for row, values in enumerate(inner.levels[0]):
            state[row][inner.nodes] = values
            if jumps := kinetics.jumps:
                jumps.previous[row][inner.nodes], jumps.kinks[row][inner.nodes] = values, 0
        history.depth = self._long.order + 1
        history.push(state, t - start)
        return Step(t, t - start, outer.order, history)

    def arrays(self) -> Arrays:
        if self._inner is None:
            return {}
        differences = self._long.differences[None].astype(float)
        return self._inner.stored(self._system.space.size) | {"differences": differences}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if "window_levels" in arrays:
            self._inner = WindowLevels.restored(arrays, self.state.offsets)
            self._long.differences = arrays["differences"][0].astype(np.float32)
