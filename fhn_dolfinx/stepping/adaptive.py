"""Choosing the step and the order of BDF from the predictor–corrector difference."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..case.schema import Time
from ..errors import BlowUpError
from ..system.part import Part
from ..system.system import System
from .bdf import Bdf
from .cell_yardstick import CellYardstick
from .grids import Segment
from .history import History
from .step import Step
from .yardstick import Yardstick

_SAFETY = 0.85
_MAX_GROWTH = {1: 10.0, 2: 4.0, 3: 2.5, 4: 2.0, 5: 1.6}  # by order
_RUNGS = 8  # steps change by powers of 2^(1/8), so that rounding on other ranks does not count
_FEWEST_STEPS = 8  # in a segment
_SHORTEST = 1e-60  # of a segment: only at t = 0 does the rounding of the time allow less
_REVIEW_GROWTH, _REVIEW_STEPS = 1.3, 60  # the kinetics are looked at again after either


def _on_ladder(factor: float) -> float:
    return 2 ** (math.floor(_RUNGS * math.log2(factor) + 1e-6) / _RUNGS)


def _reach(error: float, order: int) -> float:
    """The factor by which a step with this error may change."""
    return _SAFETY * max(error, 1e-12) ** (-1 / (order + 1))


class AdaptiveSteps:
    """A step is held for order + 1 steps or more: BDF stays stable, and a factorisation serves."""

    def __init__(self, scheme: Bdf, time: Time, *, unsteady: bool) -> None:
        self._scheme, self._max_order = scheme, scheme.order
        # A formula in t can switch on at any moment, unannounced.
        self.longest = time.max_step or (time.end / 100 if unsteady else math.inf)
        self.memory: dict[str, Any] = {}  # all that a restart needs
        self.yardstick: Yardstick | CellYardstick
        if scheme.system.typical is None:
            self.yardstick = Yardstick(scheme.system, time, self.memory, unsteady=unsteady)
        else:
            self.yardstick = CellYardstick(scheme.system, time, self.memory)
        self.rejected = 0

    def cross(self, segment: Segment, t: float, history: History) -> Iterator[Step]:
        self.begin(history, t, segment.end)
        while t < segment.end:
            step = self.step(self._scheme.system, history, t, segment.end)
            t = step.t
            yield step

    def begin(self, history: History, t: float, end: float) -> None:
        """A segment, or the rest of one."""
        if len(history) == 1:
            longest = min((end - t) / _FEWEST_STEPS, self.longest)
            self.memory.update(size=self.yardstick.begin(history[0], t, longest), order=1, held=0)
        if len(history) == 1 or not self.yardstick.is_ready:
            self.review(history[0], t, self.memory["size"])

    def step(self, part: System | Part, history: History, t: float, end: float) -> Step:
        """The next one that is accepted. On a part, reviews of the kinetics are put off."""
        memory, yardstick, remaining = self.memory, self.yardstick, end - t
        is_whole = part is self._scheme.system
        for failures in itertools.count(1):
            size, order = memory["size"], memory["order"]
            if remaining < 2 * size:  # no sliver at the end
                size = remaining if remaining <= size * (1 + 1e-9) else remaining / 2
            arrival = end if size == remaining else t + size
            size = arrival - t
            if size <= max(4 * math.ulp(t), _SHORTEST * remaining):
                raise BlowUpError
            history.depth = min(order + 2, self._max_order + 1)
            try:
                state = self._scheme.step(part, history, arrival, size, order)
                yardstick.measure(part, state, history[0], size)
            except BlowUpError:
                self._reject(size, math.inf, order, failures)
                continue
            error = yardstick.error(history, state, size, order + 1) / (order + 1)
            if error <= 1:
                break
            self._reject(size, error, order if len(history) > 1 else 0, failures)
            if is_whole and failures == 1 and memory["reviewed_size"] > 4 * size:
                self.review(history[0], t, size)  # near a blow-up, no step is held
        yardstick.accept(size)
        memory["held"] += 1
        memory["unreviewed"] += 1
        if memory["held"] > order and remaining >= 2 * memory["size"]:
            self._reconsider(history, state, arrival, size, may_review=is_whole)
        history.push(state, size)
        part.kinetics.keep_evaluation()
        return Step(arrival, size, order, history)

    def review_if_due(self, state: np.ndarray, t: float, size: float) -> None:
        ratio = size / self.memory["reviewed_size"]
        if max(ratio, 1 / ratio) > _REVIEW_GROWTH or self.memory["unreviewed"] > _REVIEW_STEPS:
            self.review(state, t, size)

    def review(self, state: np.ndarray, t: float, size: float) -> None:
        self.yardstick.review(state, t, size)
        self.memory.update(reviewed_size=size, unreviewed=0)

    def _reject(self, size: float, error: float, order: int, failures: int) -> None:
        self.rejected += 1
        factor = max(_reach(error, order), 0.2 if order else 1e-4)
        self.memory.update(size=size * _on_ladder(factor), held=0)
        # Repeated failures mean that the history is too rough for this order.
        if order > 1 and failures > (1 if order > 2 else 3):
            self.memory["order"] -= 1

    def _reconsider(
        self, history: History, state: np.ndarray, t: float, size: float, *, may_review: bool
    ) -> None:
        memory, order, yardstick = self.memory, self.memory["order"], self.yardstick
        highest = min(order + 1, self._max_order, len(history) - 1)
        orders = range(max(order - 1, min(order, yardstick.least_order)), highest + 1)
        counts = range(orders.start, orders.stop + 1)
        differences = dict(
            zip(counts, yardstick.differences(history, state, size, counts), strict=True)
        )
        reach = {k: _reach(differences[k + 1] / (k + 1), k) for k in orders}
        if may_review:
            self.review_if_due(state, t, size * max(min(reach[k], _MAX_GROWTH[k]) for k in orders))
        # The error of the extrapolated kinetics is smooth, so the next difference does not show it.
        reach = {k: min(reach[k], _reach(yardstick.gain(size) * differences[k], k)) for k in orders}
        most = min(yardstick.reach_of_jumps(), 2 ** (1 / _RUNGS) * self.longest / size)
        allowed = {
            k: min(reach[k], yardstick.longest_step(k) / size, _MAX_GROWTH[k], most) for k in orders
        }
        # Order 1 serves to start and to recover. Its errors add up, and each change of its step
        # leaves a kink that makes order 2 look no better.
        best = (
            highest
            if order < yardstick.least_order
            else max(allowed, key=lambda k: (allowed[k], k))
        )
        growth = allowed[best]
        if best > order:  # the history still carries the lower order's error
            growth = min(growth, max(reach[order], 1))
        proposal = min(memory["size"] * _on_ladder(growth), self.longest)
        memory.update(size=proposal, order=best, held=0)
