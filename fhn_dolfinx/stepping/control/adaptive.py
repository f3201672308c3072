"""Choosing the step and the order of BDF from the predictor–corrector difference."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import BlowUpError
from ...system.system import System
from ..grids import SLACK, ULPS, Segment
from ..history import History
from ..schemes.bdf import Bdf
from ..step import Step
from ..timeline import Timeline
from .cell_error_norm import CellErrorNorm
from .controller import Controller, Stateful
from .error_norm import ErrorNorm

_SAFETY = 0.85  # at order 5 it aims at 0.85⁶, a third of the tolerance, so that few steps fail
# By order: the growth after a step that was held, and the shrinking after one that failed. With
# more growth, the next predictor would reach beyond twice the span of its levels.
_MOST_GROWTH, _MOST_SHRINKING = {1: 10.0, 2: 4.0, 3: 2.5, 4: 2.0, 5: 1.6}, 0.2
_FIRST_SHRINKING = 1e-4  # a first step is a guess, and has no history to be spoilt
_RUNGS = 8  # steps change by powers of 2^(1/8), so that rounding on other ranks does not count
_SMALL_CHANGE = 2 ** (2 / _RUNGS)  # two rungs
_FEWEST_STEPS = 8  # in a segment: enough to reach the highest order
_FEWEST_BLIND_STEPS = 100  # in a run, if the fields decide when a formula in t switches on
_SHORTEST = 1e-60  # of a segment: only at t = 0 does the rounding of the time allow less
# F′ costs about a step. It is looked at again after so many, or when the step has changed so much.
_REVIEW_STEPS, _REVIEW_RATIO = 60, 1.3


def _on_ladder(factor: float) -> float:
    return 2 ** (math.floor(_RUNGS * math.log2(factor) + SLACK) / _RUNGS)


def _step_factor(error: float, order: int) -> float:
    """The factor by which a step may change, from its error over the allowed one."""
    return _SAFETY * error ** (-1 / (order + 1)) if error else math.inf


@dataclass
class AdaptiveState:
    size: float = 0.0
    order: int = 1
    held: int = 0  # steps since the size was chosen
    reviewed_size: float = 0.0  # the size for which F′ was last looked at
    unreviewed: int = 0  # steps since then


class AdaptiveSteps(Controller):
    """A step is held for order + 1 steps or more: BDF stays stable, and a factorisation serves."""

    def __init__(self, scheme: Bdf, timeline: Timeline) -> None:
        system, settings = scheme.system, scheme.system.settings
        self._scheme, self.timeline, self.state = scheme, timeline, AdaptiveState()
        self.longest = settings.max_step or (
            settings.end / _FEWEST_BLIND_STEPS if timeline.follows_fields else math.inf
        )
        kind = ErrorNorm if system.kinetics.sizes is None else CellErrorNorm
        self.norm = kind(system, unsteady=system.context.equations.forced_in_time())
        self._most_order = min(scheme.order, self.norm.most_order)

    def parts(self) -> dict[str, Stateful]:
        return {"adaptive": self, "norm": self.norm}

    def cross(self, segment: Segment, t: float, history: History) -> Iterator[Step]:
        self.begin(history, t, segment.end)
        while t < segment.end:
            step = self.step(self._scheme.system, history, t, segment.end)
            t = step.t
            yield step

    def begin(self, history: History, t: float, end: float) -> None:
        """Get ready for a segment, or for the rest of one."""
        if len(history) == 1:
            longest = min((end - t) / _FEWEST_STEPS, self.longest)
            now = self._scheme.segment.inside(t)
            self.norm.expect(history[0], now, self.timeline.crests(t, end))
            self.state = AdaptiveState(self.norm.first_step(history[0], now, longest))
        if not self.state.reviewed_size:
            self._review(history[0], t, self.state.size)

    def step(
        self, system: System, history: History, t: float, end: float, keep_size_until: float = 0.0
    ) -> Step:
        """The next one that is accepted. On a restricted system, looks at F′ are put off.

        A small change of its size is put off while another step fits in before `keep_size_until`.
        """
        own, norm, remaining = self.state, self.norm, end - t
        is_whole = system is self._scheme.system
        if (longest := self.timeline.longest_step(t, own.size)) < own.size:
            own.size *= _on_ladder(longest / own.size)
        for failures in itertools.count(1):
            size, order = own.size, own.order
            if remaining < 2 * size:  # no sliver at the end
                size = remaining if remaining <= size * (1 + SLACK) else remaining / 2
            arrival = end if size == remaining else t + size
            if abs(arrival - t - size) > SLACK * size:  # Equal steps share their weights.
                size = arrival - t
            if size <= max(ULPS * math.ulp(t), _SHORTEST * remaining):
                raise BlowUpError
            history.depth = order + 1 + (order < self._most_order)
            try:
                state = self._scheme.step(system, history, arrival, size, order)
                norm.measure(system, state, history[0], size)
            except BlowUpError:
                self._reject(size, math.inf, order, failures)
                continue
            error = norm.error(system, history, size, order + 1) / (order + 1)
            if error <= 1:
                break
            self._reject(size, error, order if len(history) > 1 else 0, failures)
            if is_whole and failures == 1 and size < _MOST_SHRINKING * own.reviewed_size:
                self._review(history[0], t, size)  # near a blow-up, no step is held
        norm.accept(size)
        own.held, own.unreviewed = own.held + 1, own.unreviewed + 1
        is_near = 1 / _SMALL_CHANGE < _step_factor(error, order) < _SMALL_CHANGE
        # The errors of order 2 add up, so the way to a higher one is never put off.
        waits = order > 2 and is_near and keep_size_until - arrival > size * (1 - SLACK)
        if not waits and own.held > order and remaining >= 2 * own.size:
            self._propose(history, state, arrival, size, may_review=is_whole)
        history.push(state, size)
        system.kinetics.accept()
        return Step(arrival, size, order, history)

    def review_if_due(self, state: np.ndarray, t: float, size: float) -> None:
        ratio = size / self.state.reviewed_size
        if max(ratio, 1 / ratio) > _REVIEW_RATIO or self.state.unreviewed > _REVIEW_STEPS:
            self._review(state, t, size)

    def _review(self, state: np.ndarray, t: float, size: float) -> None:
        self.norm.review(state, self._scheme.segment.inside(t), size)
        self.state.reviewed_size, self.state.unreviewed = size, 0

    def _reject(self, size: float, error: float, order: int, failures: int) -> None:
        self.rejected += 1
        factor = max(_step_factor(error, order), _MOST_SHRINKING if order else _FIRST_SHRINKING)
        self.state.size, self.state.held = size * _on_ladder(factor), 0
        # A second failure means that the history is too rough for this order. Order 1 is so poor
        # that order 2 gets two more tries.
        if order > 1 and failures > (1 if order > 2 else 3):
            self.state.order -= 1

    def _propose(
        self, history: History, state: np.ndarray, t: float, size: float, *, may_review: bool
    ) -> None:
        """Of this order and the two beside it, take the one that allows the longest step."""
        own, order, norm = self.state, self.state.order, self.norm
        highest = min(order + (order < self._most_order), len(history) - 1)
        orders = range(max(order - 1, min(order, norm.least_order)), highest + 1)
        counts = range(orders.start, orders.stop + 1)
        differences = dict(zip(counts, norm.differences(history, state, size, counts), strict=True))
        factors = {k: _step_factor(differences[k + 1] / (k + 1), k) for k in orders}
        if may_review:
            self.review_if_due(
                state, t, size * max(min(factors[k], _MOST_GROWTH[k]) for k in orders)
            )
        # The error of the extrapolated kinetics is smooth, so the next difference does not show it.
        factors = {
            k: min(factors[k], _step_factor(norm.gain(size) * differences[k], k)) for k in orders
        }
        most = min(norm.step_factor_for_jumps(), 2 ** (1 / _RUNGS) * self.longest / size)
        allowed = {
            k: min(factors[k], norm.longest_step(k) / size, _MOST_GROWTH[k], most) for k in orders
        }
        # Order 1 serves to start and to recover. Its errors add up, and each change of its step
        # leaves a kink that makes order 2 look no better.
        best = highest if order < norm.least_order else max(allowed, key=lambda k: (allowed[k], k))
        growth = allowed[best]
        if best > order:  # the history still carries the lower order's error
            growth = min(growth, max(factors[order], 1))
        own.size, own.order, own.held = min(own.size * _on_ladder(growth), self.longest), best, 0
