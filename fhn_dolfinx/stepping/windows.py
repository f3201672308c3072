"""Short steps only where they are needed: around the fronts. The rest takes one long step.

A long step holds the rough nodes, its core, and is checked at every other node. The core and what
fails, with an overlap, then form a window. That takes adaptive steps of its own, while its rim
follows the long step's polynomial. If the two part near the rim, the long step is cut short there.
"""

import math
import sys
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import BlowUpError
from ..kernels.neighbourhoods import TOUCHING, Neighbourhoods
from ..parallel import largest
from ..space.window import Window
from ..system.part import Part
from .adaptive import AdaptiveSteps
from .bdf import Bdf
from .grids import Segment
from .history import History
from .inner import Arrays, Inner
from .polynomials import value_weights
from .step import Step, WindowStep

import os
_E = lambda k, d: float(os.environ.get(k, d))
_ORDER = int(_E("ORDER", 2))  # of the long steps. A higher one keeps a node rough for longer after its front
_FIRST_RATIO, _LEAST_RATIO, _MOST_RATIO = 4, 3, 32  # of the long step to the short one
_GROWTH, _SHRINKING = 2.0, 0.6  # of the long step, at most
_COST = 2.0  # of a long step with its window's making, in short steps of the whole mesh
# A window grows about as the root of the long step. So the cost is least at this ratio × its share.
_BALANCE = _E("BAL", 2.6)
_LARGEST_SHARE, _FIRST_SHARE = 0.6, 0.3  # of the nodes: in a window, and rough before the first
_REVIEW_STEPS = 6  # long ones, after which the kinetics outside the window are looked at again
_LONGEST_WAIT = 64  # steps, before windows are tried again
_LEAST_GAIN = _E("GAIN", 0.15)  # see `Yardstick.gain`. A larger difference would fail the next step anyway
_FIRST_PACE, _EASING = 0.3, 0.9  # in cells: how far a front moves in a short step
_OVERLAP = _E("OVER", 0.5)  # in lengths that diffusion covers in the long step
_ALARM = _E("ALARM", 3.0)  # of the allowed error: how far the window may leave the long step beside its rim


class WindowedSteps:
    """All decisions are made from sums over the ranks, and all methods are collective."""

    def __init__(self, scheme: Bdf, control: AdaptiveSteps) -> None:
        self._scheme, self._control, self._system = scheme, control, scheme.system
        self._order = min(_ORDER, scheme.order)
        self._solvers = [field.solver for field in scheme.system.fields if field.solver]
        self._rows = [field.row for field in scheme.system.fields if field.solver]
        self.memory = control.memory
        self._inner: Inner | None = None
        self._bends = np.zeros(0, np.float32)  # each node's difference of the long steps' order

    @property
    def rejected(self) -> int:
        return self._control.rejected

    @rejected.setter
    def rejected(self, count: int) -> None:
        self._control.rejected = count

    @property
    def _own(self) -> dict[str, Any]:
        return self.memory.setdefault("windows", {"pace": _FIRST_PACE, "wait": 0, "waited": 0, "work": 0.0})

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        """A cell's length is 1 if diffusion crosses it as fast as the mean cell."""
        fastest = max((solver.operator.cells for solver in self._solvers), key=lambda x: x.rate)
        lengths = np.maximum(fastest.relative_rates, 1e-12) ** -0.5
        return Neighbourhoods(self._system.space, lengths)

    def cross(self, segment: Segment, t: float, history: History) -> Iterator[Step]:
        own = self._own
        if len(history) == 1:
            own.update(wait=0, waited=0)
        self._control.begin(history, t, segment.end)
        while t < segment.end:
            if self._inner or self._are_worth_trying(history):
                reached = yield from self._long_step(history, t, segment.end)
                if reached > t:
                    t = reached
                    continue
                self._give_up(history)
            step = self._control.step(self._system, history, t, segment.end)
            own.update(waited=own["waited"] + 1, work=own["work"] + 1)
            self._note_allowed()
            t = step.t
            yield step

    def _note_allowed(self) -> None:
        size = self._own.get("size") if self._inner else None
        self._own["allowed"] = self._control.yardstick.allowed(size or _FIRST_RATIO * self.memory["size"]).tolist()

    def _are_worth_trying(self, history: History) -> bool:
        own = self._own
        if len(history) < 2 or own["waited"] <= own["wait"]:
            return False
        yardstick, size = self._control.yardstick, _FIRST_RATIO * self.memory["size"]
        longest = min(yardstick.longest_step(self._order), sys.float_info.max)
        own.update(size=size, gain=yardstick.gain(size), longest=longest, reviewed=0.0, unreviewed=0)
        self._bends = self._differences(history, min(self._order, len(history) - 1))[1]
        own["span"] = history.offsets[1 : self._order + 1]
        return True

    def _give_up(self, history: History) -> None:
        own = self._own
        own.update(wait=min(2 * own["wait"] + 2, _LONGEST_WAIT), waited=0)
        self._leave(history)

    def _leave(self, history: History) -> None:
        if self._inner:
            self._inner.replace(history, self._order, self._system.kinetics.jumps)
            self._inner = None

    def _differences(self, history: History, order: int, nodes: np.ndarray | None = None) -> np.ndarray:
        """Of the newest level from the polynomials through order + 1 others, and through `order`."""
        count = min(order + 2, len(history))
        weights = np.zeros((2, count))
        for row, levels in zip(weights, (count - 1, order), strict=True):
            row[: levels + 1] = -1, *value_weights(history.offsets[1 : levels + 1], 0.0)
        weights[0] *= history.offsets[1] / history.offsets[count - 1]  # to the step's own error
        levels, allowed = [history[age] for age in range(count)], np.array(self._own["allowed"])
        pardon = self._control.yardstick.pardon() if nodes is None else None
        return self._system.combiner.roughness(levels, weights, allowed, pardon, nodes)

    def _share(self, count: int) -> float:
        return self._system.comm.allreduce(count) / self._system.space.global_size

    def _long_size(self, t: float, end: float, order: int) -> float | None:
        short, control = self.memory["size"], self._control
        limits = control.longest, self._own["longest"], end - t
        longest = min(self._own["size"], *limits, *(solver.longest_fused for solver in self._solvers))
        ratio = math.floor(longest / short + 1e-6)
        if ratio < _LEAST_RATIO:
            return None
        return end - t if end - t < (ratio + 2) * short else ratio * short

    def _long_step(self, history: History, t: float, end: float) -> Generator[Step, None, float]:
        """Returns the time that it has reached: `t`, if a window does not pay."""
        order = min(self._order, len(history) - 1)
        size = self._long_size(t, end, order)
        core = None if size is None else self._core(history, size, order)
        if size is None or core is None:
            return t
        outer = Step(end if size == end - t else t + size, size, order, history.preview(size))
        inner = self._inner or self._whole(history)
        window = self._window_after(history, outer, core)
        if window is None:
            if self._inner is None and inner.jumps:
                self._system.kinetics.jumps.kinks[:] = inner.jumps.kinks
            return t
        with closing(Part(self._system, window, window.rim)) as part:
            short = inner.moved(window, part, history, order)
            del inner
            last = yield from self._short_steps(part, short, window, outer, t, end)
        self._inner = Inner.of(window.nodes, short, part.kinetics.jumps)
        outer = self._join(history, outer, t, last.t)
        self._plan_next(history, window, outer)
        yield WindowStep(last.t, last.size, last.order, short, window=window, outer=outer)
        if last.t == end:
            self._leave(history)
        return last.t

    def _whole(self, history: History) -> Inner:
        jumps = self._system.kinetics.jumps
        kept = jumps and jumps._replace(kinks=jumps.kinks.copy())
        return Inner.of(np.arange(self._system.space.size), history, kept)

    def _core(self, history: History, size: float, order: int) -> np.ndarray | None:
        """The nodes that will be rough: those that are, and those that the fronts will reach."""
        own, space = self._own, self._system.space
        spans = zip(history.offsets[:order], own["span"], strict=False)
        growth = math.prod((size - offset) / -earlier for offset, earlier in spans)
        gain = min(max(own["gain"], _LEAST_GAIN), 1)
        rough = np.flatnonzero(self._bends > 1 / (gain * growth))
        if self._share(int(np.searchsorted(rough, space.owned))) > (_LARGEST_SHARE if self._inner else _FIRST_SHARE):
            return None
        reaches = np.zeros(space.size, np.float32)
        reaches[rough] = TOUCHING
        reaches[rough[self._are_ahead(history, rough)]] += own["pace"] * size / self.memory["size"]
        return self._neighbourhoods.counts(self._neighbourhoods.cells_around(reaches)) > 0

    def _are_ahead(self, history: History, nodes: np.ndarray) -> np.ndarray:
        """Ahead of a front, a field changes ever faster."""
        ahead = np.full(len(nodes), len(history) < 3)
        for row in self._rows if len(history) > 2 else ():
            new, middle, old = (history[age][row].take(nodes) for age in range(3))
            _, first, second = history.offsets[:3]
            ahead |= np.abs(new - middle) * ((first - second) / -first) > 2 * np.abs(middle - old)
        return ahead

    def _window_after(self, history: History, outer: Step, core: np.ndarray) -> Window | None:
        """Take the long step, and find the window that covers all that it cannot vouch for."""
        system, size = self._system, outer.size
        with closing(Part(system, None, np.flatnonzero(core))) as part:
            try:
                self._scheme.step(part, history, outer.t, size, outer.order)
            except BlowUpError:
                return None
        errors, self._bends = self._differences(outer.history, outer.order)
        errors = np.maximum(errors, min(self._own["gain"], 1) * self._bends)
        overlap = max(_OVERLAP * math.sqrt(size / 2 * system.diffusion_rate), TOUCHING)
        reaches = np.float32(overlap) * (core | (errors > 1))
        # What has gone wrong outside the core has also misled its neighbours.
        failed = np.flatnonzero((errors > 2) & ~core)
        reaches[failed] *= np.log2(errors[failed])
        if os.environ.get("TRACE"): print(f"t {outer.t:.2f} H {size:.3g} m {size/self.memory['size']:.1f} core {core.mean():.3f} failed {len(failed)/len(core):.4f} {errors[~core].max():.2g} pace {self._own['pace']:.2f} its {part._fields[0][2].iterations}", end=" ")
        window = self._neighbourhoods.window(self._neighbourhoods.cells_around(reaches))
        return window if self._share(window.owned) <= _LARGEST_SHARE else None

    def _short_steps(
        self, part: Part, history: History, window: Window, outer: Step, t: float, end: float
    ) -> Generator[Step, None, Step]:
        """It returns the last one, and yields the others."""
        own, near, share = self._own, self._neighbourhoods.near_rim(window), self._share(window.owned)
        on_rim, near_rim = (
            np.stack([outer.levels(row, window.nodes[places]) for row in self._rows], axis=-1).T
            for places in (window.rim, near)
        )
        offsets, start = outer.offsets, t
        part.values = lambda time: on_rim @ value_weights(offsets, time - outer.t)
        allowed = _ALARM * np.array(own["allowed"])[self._rows, None]
        while True:
            step = self._control.step(part, history, t, end)
            own["work"] += share
            t, expected = step.t, near_rim @ value_weights(offsets, step.t - outer.t)
            found = np.array([history[0][row].take(near) for row in self._rows])
            has_parted = self._system.comm.allreduce(bool((np.abs(found - expected) > allowed).any()))
            is_over = t == end or min(t + self.memory["size"], end) > outer.t + 1e-6 * step.size
            if is_over or has_parted:
                pace = own["pace"] * (_EASING if is_over else min(1.1 * outer.size / (t - start), 2))
                own["pace"] = min(max(pace, _FIRST_PACE / 10), 5 * _FIRST_PACE)
                if os.environ.get("TRACE"): print(f"share {share:.3f} done {(t-start)/outer.size:.2f} its {part._fields[0][2].iterations/part._fields[0][2].solves:.1f} order {step.order}")
                return step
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
            if kinetics.jumps:
                kinetics.jumps.previous[row][nodes], kinetics.jumps.kinks[row][nodes] = values, 0
        history.depth = min(self._order + 1, history.capacity)
        history.push(state, t - start)
        return Step(t, t - start, outer.order, history)

    def _plan_next(self, history: History, window: Window, outer: Step) -> None:
        own, short = self._own, self.memory["size"]
        self._bends[window.nodes] = self._differences(history, outer.order, window.nodes)[1]
        own["span"] = history.offsets[1 : outer.order + 1]
        share = max(self._share(window.owned), _BALANCE / _MOST_RATIO)
        wanted = min(max(_BALANCE / share * short, _SHRINKING * own["size"]), _GROWTH * own["size"])
        own["size"] = max(wanted, _FIRST_RATIO * short)
        own["work"] += _COST
        self._control.review_if_due(history[0], outer.t, short)
        own["unreviewed"] += 1
        if own["unreviewed"] > _REVIEW_STEPS or own["size"] > _GROWTH * own["reviewed"]:
            arguments = window, history[0], outer.t, own["size"], self._order
            gain, longest = self._control.yardstick.review_outside(*arguments)
            own.update(gain=gain, longest=min(longest, sys.float_info.max), reviewed=own["size"], unreviewed=0)
        self._note_allowed()

    def arrays(self) -> Arrays:
        """What a restart needs besides the history and the memory."""
        if self._inner is None:
            return {}
        self._own["offsets"] = self._inner.offsets
        return self._inner.stored(self._system.space.size) | {"bends": self._bends[None]}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if "inner" in arrays:
            self._inner = Inner.restored(arrays, self._own["offsets"])
            self._bends = arrays["bends"][0].astype(np.float32)
