"""Short steps only where they are needed: around the fronts. The rest takes one long step.

A long step holds the rough nodes, its core, and is checked at every other node. The core and what
fails, with an overlap, then form a window. That takes adaptive steps of its own, while its rim
follows the long step's polynomial. If the two part near the rim, the long step is cut short there.
"""

from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from ..errors import BlowUpError
from ..space.window import Window
from ..system.part import Part
from .adaptive import AdaptiveSteps
from .bdf import Bdf
from .grids import Segment
from .history import History
from .inner import Arrays, Inner
from .long_steps import LongSteps
from .polynomials import value_weights
from .step import Step, WindowStep

_LONGEST_WAIT = 64  # steps of the whole mesh, before a window is tried again
# In errors that are allowed. A long step's own predictor may be as far from it.
_PARTING = 3.0


class _Border:
    """The long step's polynomial, on a window's rim and on the nodes beside that."""

    def __init__(self, outer: Step, window: Window, beside: np.ndarray, rows: list[int]) -> None:
        self._t, self._offsets, self._beside, self._rows = outer.t, outer.offsets, beside, rows
        self._comm = window.comm
        self._on_rim, self._expected = (
            np.stack([outer.levels(row, window.nodes[places]).T for row in rows])
            for places in (window.rim, beside)
        )

    def rim_at(self, t: float) -> np.ndarray:
        return self._on_rim @ value_weights(self._offsets, t - self._t)

    def has_parted(self, step: Step, allowed: list[float]) -> bool:
        expected = self._expected @ value_weights(self._offsets, step.t - self._t)
        distances = np.abs(step.state_at(step.t, self._rows, self._beside) - expected)
        limits = _PARTING * np.take(allowed, self._rows)
        return self._comm.allreduce(bool((distances.max(axis=1, initial=0) > limits).any()))


class WindowedSteps:
    """While there is a window, the driver's history is that of the long steps."""

    def __init__(self, scheme: Bdf, control: AdaptiveSteps, tolerance: float) -> None:
        self._control, self._system = control, scheme.system
        self._long = LongSteps(scheme, control, tolerance)
        self._rows = [field.row for field in scheme.system.fields if field.has_mass]
        self._inner: Inner | None = None
        self.memory = control.memory

    @property
    def rejected(self) -> int:
        return self._control.rejected

    @rejected.setter
    def rejected(self, count: int) -> None:
        self._control.rejected = count

    @property
    def _own(self) -> dict[str, Any]:
        first = {"wait": 0, "waited": 0, "long_steps": 0, "short_steps": 0, "shares": 0.0}
        return self.memory.setdefault("windows", first)

    def summary(self) -> dict[str, float] | None:
        own = self._own
        if not own["short_steps"]:
            return None
        counts = {key: own[key] for key in ("long_steps", "short_steps")}
        return counts | {"mean_share": own["shares"] / own["short_steps"]}

    def cross(self, segment: Segment, t: float, history: History) -> Iterator[Step]:
        own, end = self._own, segment.end
        if len(history) == 1:
            self._begin(history)
        self._control.begin(history, t, end)
        while t < end:
            if self._inner or own["waited"] > own["wait"]:
                t, goes_on = yield from self._long_step(history, t, end)
                if goes_on:
                    continue
                own.update(wait=min(2 * own["wait"] + 2, _LONGEST_WAIT), waited=0)
                self._leave(history)
            step = self._control.step(self._system, history, t, end)
            t, own["waited"] = step.t, own["waited"] + 1
            if own["waited"] > own["wait"]:
                self._long.expect_start()
            yield step
        self._leave(history)

    def _begin(self, history: History) -> None:
        """Alike after a restart at this moment, which has not left its window."""
        self._own.update(wait=0, waited=0)
        self._inner = None
        if jumps := self._system.kinetics.jumps:
            jumps.previous[:], jumps.kinks[:] = history[0], 0

    def _leave(self, history: History) -> None:
        if self._inner:
            self._inner.replace(history, self._long.order, self._system.kinetics.jumps)
            self._inner = None

    def _long_step(
        self, history: History, start: float, end: float
    ) -> Generator[Step, None, tuple[float, bool]]:
        """Returns the time that it has reached, and whether another may follow."""
        jumps, inner = self._system.kinetics.jumps, self._inner
        if inner is None:
            self._long.start(history)
            kept = jumps and jumps._replace(kinks=jumps.kinks.copy())
            inner = Inner.of(np.arange(self._system.space.size), history, kept)
        if (taken := self._long.take(history, start, end, is_first=self._inner is None)) is None:
            if jumps and inner.jumps and self._inner is None:
                jumps.kinks[:] = inner.jumps.kinks
            return start, False
        outer, window = taken
        border = _Border(outer, window, self._long.neighbourhoods.near_rim(window), self._rows)
        with closing(Part(self._system, window, window.rim, border.rim_at)) as part:
            short = inner.moved(window, part, history, outer.order)
            inner = self._inner = None
            t, step, has_parted = yield from self._short_steps(
                part, short, border, taken, start, end
            )
        self._inner = Inner.of(window.nodes, short, part.kinetics.jumps)
        self._own.update(offsets=short.offsets, long_steps=self._own["long_steps"] + 1)
        if t == start:
            return t, False
        joined = self._join(history, outer, start, t)
        if step is None:
            return t, False
        self._long.conclude(joined, window, cut_at=joined.size / outer.size if has_parted else None)
        self._control.review_if_due(history[0], t, self.memory["size"])
        yield WindowStep(t, step.size, step.order, short, window=window, outer=joined)
        return t, True

    def _short_steps(
        self,
        part: Part,
        history: History,
        border: _Border,
        long_step: tuple[Step, Window],
        t: float,
        end: float,
    ) -> Generator[Step, None, tuple[float, Step | None, bool]]:
        """Returns the time, the last step unless that failed, and whether it is an early one."""
        own, (outer, window) = self._own, long_step
        share = self._long.share(window.owned)
        while True:
            try:
                step = self._control.step(part, history, t, end)
            except BlowUpError:  # the whole mesh will say why
                return t, None, True
            own.update(short_steps=own["short_steps"] + 1, shares=own["shares"] + share)
            t = step.t
            if t == end or min(t + self.memory["size"], end) > outer.t + 1e-6 * step.size:
                return t, step, False
            if border.has_parted(step, self._long.memory["allowed"]):
                return t, step, True
            yield WindowStep(t, step.size, step.order, history, window=window, outer=outer)

    def _join(self, history: History, outer: Step, start: float, t: float) -> Step:
        """End the long step at `t`, with the window's values."""
        assert self._inner is not None
        state, kinetics, nodes = history.spare(), self._system.kinetics, self._inner.nodes
        kinetics.keep_evaluation()
        if abs(t - outer.t) > 1e-9 * outer.size:
            outer.history.combine([value_weights(outer.offsets, t - outer.t)], state)
            kinetics.last_evaluated_at(state)
        for row, values in enumerate(self._inner.levels[0]):
            state[row][nodes] = values
            if jumps := kinetics.jumps:
                jumps.previous[row][nodes], jumps.kinks[row][nodes] = values, 0
        history.depth = self._long.order + 1
        history.push(state, t - start)
        return Step(t, t - start, outer.order, history)

    def arrays(self) -> Arrays:
        """What a restart needs besides the history and the memory."""
        if self._inner is None:
            return {}
        bends = self._long.bends[None].astype(float)
        return self._inner.stored(self._system.space.size) | {"bends": bends}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if "inner" in arrays:
            self._inner = Inner.restored(arrays, self._own["offsets"])
            self._long.bends = arrays["bends"][0].astype(np.float32)
