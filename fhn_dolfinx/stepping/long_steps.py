"""The long step of the tissue that is quiet, and the window that it leaves to short ones."""

import math
import sys
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import BlowUpError
from ..kernels.neighbourhoods import TOUCHING, Neighbourhoods
from ..space.window import Window
from ..system.part import Part
from .adaptive import AdaptiveSteps
from .bdf import Bdf
from .history import History
from .polynomials import value_weights
from .step import Step

# Order 3 keeps a node rough for longer after its front. It pays below this tolerance.
_TIGHT = 2e-3
_FIRST_RATIO, _LEAST_RATIO, _MOST_RATIO = 4, 3, 32  # of the long step to the short one
_GROWTH, _SHRINKING = 2.0, 0.6  # of the long step, at most
# A long step costs about two short ones of the whole mesh, and the window grows with it. Their sum
# is least if the ratio of the steps, times the window's share of the nodes, is about this.
_BALANCE = 2.6
_LARGEST_SHARE, _FIRST_SHARE = 0.6, 0.3  # of the nodes: in a window, and rough before the first
_REVIEW_STEPS = 6  # after which the kinetics outside the window are looked at again
# Of the allowed error. Quiet tissue moves slowly, so the same error puts a focus further off time.
_CAUTION = 0.5
_LEAST_GAIN = 0.15  # see `Yardstick.gain`. With less, a rough node would fail its next step anyway
# The cells that a front is taken to cross in a short step. Long steps that are cut correct it.
_FIRST_PACE, _LEAST_PACE, _MOST_PACE, _EASING = 0.3, 0.03, 1.5, 0.9
# Times √(γ × the long step), and a cell at least. Over that, its solve spreads an error to 1/e.
_OVERLAP = 0.7
_FAILED_OVERLAP = 0.35  # the same for each doubling of an error that is too large


class LongSteps:
    """Decisions are made from sums over the ranks, and all methods are collective."""

    def __init__(self, scheme: Bdf, control: AdaptiveSteps, tolerance: float) -> None:
        self._scheme, self._control, self._system = scheme, control, scheme.system
        wanted = max(control.yardstick.least_order, 3 if tolerance < _TIGHT else 2)
        self.order = min(wanted, scheme.order)
        self._solvers = {field.row: field.solver for field in scheme.system.fields if field.solver}
        #: Each node's last difference of that order, in errors that are allowed.
        self.bends = np.zeros(0, np.float32)

    @property
    def memory(self) -> dict[str, Any]:
        return self._control.memory.setdefault("long", {"pace": _FIRST_PACE})

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """A cell's length is 1 if diffusion crosses it as fast as the mean cell."""
        fastest = max((s.operator.cells for s in self._solvers.values()), key=lambda x: x.rate)
        return Neighbourhoods(self._system.space, np.maximum(fastest.relative_rates, 1e-12) ** -0.5)

    def share(self, owned: int) -> float:
        return self._system.comm.allreduce(owned) / self._system.space.global_size

    def expect_start(self) -> None:
        """Note what `start` needs of the step that the whole mesh has just taken."""
        yardstick, size = self._control.yardstick, _FIRST_RATIO * self._control.memory["size"]
        self.memory.update(size=size, allowed=yardstick.allowed(size).tolist())
        self._note_review(yardstick.gain(size), yardstick.longest_step(self.order), reviewed=0.0)

    def start(self, history: History) -> None:
        self.bends = self._differences(history, min(self.order, len(history) - 1))[1]
        self.memory["span"] = history.offsets[1 : self.order + 1]

    def take(
        self, history: History, t: float, end: float, *, is_first: bool
    ) -> tuple[Step, Window] | None:
        """Into the history's spare slot. None if a window does not pay."""
        order = min(self.order, len(history) - 1)
        if (size := self._size(end - t)) is None:
            return None
        rough = self._rough(history, size, order)
        if self.share(int((rough < self._system.space.owned).sum())) > (
            _FIRST_SHARE if is_first else _LARGEST_SHARE
        ):
            return None
        core = self._core(history, rough, size)
        step = Step(end if size == end - t else t + size, size, order, history.preview(size))
        with closing(Part(self._system, None, np.flatnonzero(core))) as part:
            try:
                self._scheme.step(part, history, step.t, size, order)
            except BlowUpError:
                return None
        window = self._window(step, core)
        return (step, window) if self.share(window.owned) <= _LARGEST_SHARE else None

    def _size(self, remaining: float) -> float | None:
        memory, short = self.memory, self._control.memory["size"]
        limits = [solver.longest_fused for solver in self._solvers.values()]
        longest = min(memory["size"], memory["longest"], self._control.longest, *limits)
        ratio = math.floor(min(longest, remaining) / short + 1e-6)
        if ratio < _LEAST_RATIO:
            return None
        return remaining if remaining <= longest else ratio * short

    def _rough(self, history: History, size: float, order: int) -> np.ndarray:
        spans = zip(history.offsets[:order], self.memory["span"], strict=False)
        growth = math.prod((size - offset) / -earlier for offset, earlier in spans)
        gain = min(max(self.memory["gain"], _LEAST_GAIN), 1)
        return np.flatnonzero(self.bends > 1 / (gain * growth))

    def _core(self, history: History, rough: np.ndarray, size: float) -> np.ndarray:
        """A mask of the nodes in cells that are rough, or that a front will reach."""
        reaches = np.zeros(self._system.space.size, np.float32)
        reaches[rough] = TOUCHING
        travel = self.memory["pace"] * size / self._control.memory["size"]
        reaches[rough[self._are_ahead(history, rough)]] = travel
        return self.neighbourhoods.counts(self.neighbourhoods.cells_around(reaches)) > 0

    def _are_ahead(self, history: History, nodes: np.ndarray) -> np.ndarray:
        """Ahead of a front, a field changes ever faster."""
        ahead = np.full(len(nodes), len(history) < 3)
        for row in self._solvers if len(history) > 2 else ():
            new, middle, old = (history[age][row].take(nodes) for age in range(3))
            _, first, second = history.offsets[:3]
            ahead |= np.abs(new - middle) * ((second - first) / first) > 2 * np.abs(middle - old)
        return ahead

    def _window(self, step: Step, core: np.ndarray) -> Window:
        """It covers all that the step cannot vouch for."""
        errors, self.bends = self._differences(step.history, step.order)
        errors = np.maximum(errors, min(self.memory["gain"], 1) * self.bends)
        spread = math.sqrt(step.size * self._system.diffusion_rate)
        overlap, around_failure = max(_OVERLAP * spread, TOUCHING), _FAILED_OVERLAP * max(spread, 1)
        reaches = np.float32(overlap) * (core | (errors > 1))
        # What has gone wrong outside the core has also misled its neighbours.
        failed = np.flatnonzero((errors > 2) & ~core)
        reaches[failed] = np.maximum(overlap, around_failure * np.log2(errors[failed]))
        return self.neighbourhoods.window(self.neighbourhoods.cells_around(reaches))

    def _differences(
        self, history: History, order: int, nodes: np.ndarray | None = None
    ) -> np.ndarray:
        """The error of the step to the newest level; and its difference of that order."""
        count = min(order + 2, len(history))
        weights = np.zeros((2, count))
        for row, levels in zip(weights, (count - 1, order), strict=True):
            row[: levels + 1] = -1, *value_weights(history.offsets[1 : levels + 1], 0.0)
        weights[0] *= history.offsets[1] / history.offsets[count - 1]
        states, allowed = (
            [history[age] for age in range(count)],
            _CAUTION * np.array(self.memory["allowed"]),
        )
        pardon = self._control.yardstick.pardon() if nodes is None else None
        return self._system.combiner.roughness(states, weights, allowed, pardon, nodes)

    def conclude(self, step: Step, window: Window, *, cut_at: float | None) -> None:
        """The window has joined the step, after this share of it if a front came near its rim."""
        memory, short, history = self.memory, self._control.memory["size"], step.history
        self.bends[window.nodes] = self._differences(history, step.order, window.nodes)[1]
        pace = memory["pace"] * (min(1.1 / cut_at, 2) if cut_at else _EASING)
        ratio = _BALANCE / max(self.share(window.owned), _BALANCE / _MOST_RATIO)
        size = min(max(ratio * short, _SHRINKING * memory["size"]), _GROWTH * memory["size"])
        size = max(size, _FIRST_RATIO * short)
        memory.update(
            pace=min(max(pace, _LEAST_PACE), _MOST_PACE),
            span=history.offsets[1 : step.order + 1],
            size=size,
            allowed=self._control.yardstick.allowed(size).tolist(),
            unreviewed=memory["unreviewed"] + 1,
        )
        if memory["unreviewed"] > _REVIEW_STEPS or size > _GROWTH * memory["reviewed"]:
            arguments = window, history[0], step.t, size, self.order
            self._note_review(*self._control.yardstick.review_outside(*arguments), reviewed=size)

    def _note_review(self, gain: float, longest: float, *, reviewed: float) -> None:
        longest = min(longest, sys.float_info.max)  # for JSON
        self.memory.update(gain=gain, longest=longest, reviewed=reviewed, unreviewed=0)
