"""Choosing the step and the order of BDF from the predictor–corrector difference."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..case.schema import Time
from ..errors import BlowUpError, RunError
from .bdf import Bdf
from .grids import Segment
from .history import History, Step
from .polynomials import value_weights

_SAFETY = 0.85
_MAX_GROWTH = {1: 10.0, 2: 4.0, 3: 2.5, 4: 2.0, 5: 1.6}  # by order
_RUNGS = 8  # steps are powers of 2^(1/8), so that rounding on other ranks does not change them
_FEWEST_STEPS = 8  # in a segment


def _on_ladder(size: float) -> float:
    return 2 ** (math.floor(_RUNGS * math.log2(size) + 1e-6) / _RUNGS)


class AdaptiveSteps:
    """A step is held for order + 1 steps or more: BDF stays stable, and a factorisation serves."""

    def __init__(self, scheme: Bdf, time: Time, *, unsteady: bool) -> None:
        assert time.tolerance is not None
        self._scheme, self._tolerance, self._max_order = scheme, time.tolerance, scheme.order
        # A formula in t can switch on at any moment, unannounced.
        self._longest = time.max_step or (time.end / 100 if unsteady else math.inf)
        self.memory: dict[str, Any] = {}  # size, order and held: all that a restart needs
        self.rejected = self._failures = 0

    def cross(self, segment: Segment, t: float, history: History) -> Iterator[Step]:
        memory, end = self.memory, segment.end
        if len(history) == 1:
            first = min(memory.get("size", math.inf), (end - t) / _FEWEST_STEPS, self._longest)
            memory.update(size=_on_ladder(first), order=1, held=0)
        while t < end:
            size, order, remaining = memory["size"], memory["order"], end - t
            if remaining < 2 * size:  # no sliver at the end
                size = remaining if remaining <= size * (1 + 1e-9) else remaining / 2
            arrival = end if size == remaining else t + size
            size = arrival - t
            if size <= 4 * math.ulp(t) or size < 1e-100:
                raise RunError(
                    "the step has shrunk to nothing: the solution blows up, or a formula is not "
                    "finite. Check the kinetics and the sources, or loosen time.tolerance."
                )
            self._scheme.order = order
            try:
                state = self._scheme.advance(history, arrival, size)
            except BlowUpError:
                self._reject(size, math.inf, order)
                continue
            scale = np.maximum(self._scheme.system.peaks(history[0]), 1) * self._tolerance
            error = self._error(history, state, size, order, scale)
            memory["held"] += 1
            if error > 1:
                self._reject(size, error, order if len(history) > 1 else 0)
                continue
            if memory["held"] > order and remaining >= 2 * memory["size"]:
                self._reconsider(history, state, size, error, scale)
            history.push(state, size)
            t, self._failures = arrival, 0
            yield Step(t, size, order, history)

    def _error(
        self, history: History, state: np.ndarray, size: float, order: int, scale: np.ndarray
    ) -> float:
        """The local error that a formula of this order makes, in units of the tolerance."""
        distances = history.distances(value_weights(history.offsets[: order + 1], size), state)
        return float((distances / scale).max()) / (order + 1)

    def _reject(self, size: float, error: float, order: int) -> None:
        self.rejected += 1
        factor = max(_SAFETY * error ** (-1 / (order + 1)), 0.2 if order else 1e-4)
        # Repeated failures mean that the history is too rough for this order.
        self._failures += 1
        self.memory.update(size=_on_ladder(size * factor), held=0)
        self.memory["order"] -= int(self._failures > 1 and order > 1)

    def _reconsider(
        self, history: History, state: np.ndarray, size: float, error: float, scale: np.ndarray
    ) -> None:
        memory, order = self.memory, self.memory["order"]
        errors = {order: error}
        for other in (order - 1, order + 1):
            if 1 <= other <= min(self._max_order, len(history) - 1):
                errors[other] = self._error(history, state, size, other, scale)
        reach = {k: _SAFETY * max(e, 1e-12) ** (-1 / (k + 1)) for k, e in errors.items()}
        best = max(reach, key=lambda k: reach[k])
        growth = min(reach[best], _MAX_GROWTH[best])
        if best > order:  # the history still carries the lower order's error
            growth = min(growth, max(reach[order], 1))
        proposal = _on_ladder(min(memory["size"] * growth, self._longest))
        memory.update(size=proposal, order=best, held=0)
