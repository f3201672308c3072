"""The long step of the tissue that is quiet, and the window that it leaves to short ones.

The numbers here decide how much is saved, and were found by timing the benchmark's hearts. They do
not decide the error: every node's long step is checked, and the window takes those that fail.
"""

import math
import sys
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...errors import BlowUpError
from ...kernels.batches import Batches
from ...kernels.kinetics import CompiledKinetics
from ...kernels.neighbourhoods import TOUCHING, Neighbourhoods
from ...space.window import Window
from ..control.adaptive import AdaptiveSteps
from ..grids import SLACK
from ..history import History
from ..polynomials import value_weights
from ..schemes.bdf import Bdf
from ..step import Step
from .window_levels import compiled_norms

_TIGHT = 2e-3  # order 3 keeps a node rough for longer after its front. It pays below this tolerance
# A long step is between so many short ones. It is planned at one more than the least.
_LEAST_RATIO, _MOST_RATIO = 3, 32
_SHRINKING = 0.7  # of the long step, at most. It may double
# A long step and a new window cost so many short steps of the whole mesh. The rough nodes grow in
# proportion to it. So the sum is least if the ratio of the steps, times their share, is this too.
_LONG_COST = 2.2
# A window has at most this share of the nodes. None is begun while half of that is rough.
_LARGEST_SHARE = 0.6
_REVIEW_STEPS = 6  # long ones, or 60 short ones: then F′ outside the window is looked at again
_LEAST_GAIN = 0.15  # see `ErrorNorm.gain`. With less, a rough node would fail its next step anyway
# The cells that a front is taken to cross in a short step. A long step that is cut short raises
# that pace, and any other lowers it by a tenth.
_FIRST_PACE, _LEAST_PACE, _MOST_PACE, _EASING = 0.3, 0.03, 1.5, 0.9
# A long step's solve spreads an error by this times √(γτ). A window overlaps by that, or one cell.
_OVERLAP = 0.7
_LARGE = 1e30  # It stands for an error that is NaN or beyond single precision.


def _error_share(history: History, order: int) -> float:
    """The newest level's error, over its distance from its guess (Milne's device)."""
    return history.offsets[1] / history.offsets[: order + 2][-1]


@dataclass
class LongState:
    size: float = 0.0
    pace: float = _FIRST_PACE
    rough_share: float = 0.0  # of the nodes, in the last long step
    allowed: list[float] = field(default_factory=list)  # the error of each field
    offsets: list[float] = field(default_factory=list)  # of the levels in `differences`
    #: From F′ outside the window: see `ErrorNorm.review_outside`.
    gain: float = 0.0
    longest: float = 0.0
    reviewed_size: float = 0.0
    unreviewed: int = 0


class LongSteps:
    """Decisions are made from sums over the ranks, and all methods are collective."""

    def __init__(self, scheme: Bdf, control: AdaptiveSteps) -> None:
        self._scheme, self._control, self._system = scheme, control, scheme.system
        is_tight = (scheme.system.settings.tolerance or 0) < _TIGHT
        self.order = min(max(control.norm.least_order, 3 if is_tight else 2), scheme.order)
        self.state = LongState()
        #: Each node's last difference of that order, in errors that are allowed.
        self.differences = np.zeros(0, np.float32)

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """A cell's length is 1 if diffusion crosses it as fast as the mean cell."""
        mean, rates = self._system.diffusion_rates
        with np.errstate(divide="ignore"):
            return Neighbourhoods(Batches(self._system.space), np.sqrt(mean / rates))

    def share(self, owned: int) -> float:
        return self._system.space.comm.allreduce(owned) / self._system.space.global_size

    def expect_start(self) -> None:
        """Note what `start` needs of the step that the whole mesh has just taken."""
        norm, size = self._control.norm, (_LEAST_RATIO + 1) * self._control.state.size
        self.state.size, self.state.allowed = size, norm.allowed(size).tolist()
        self._note_review(norm.gain(size), norm.longest_step(self.order), 0.0)

    def start(self, history: History) -> None:
        order = min(self.order, len(history) - 1)
        self.differences = self._roughness(history, order, self._scales())[1]
        self.state.offsets = history.offsets[1 : self.order + 1]

    def take(
        self, history: History, t: float, end: float, *, is_first: bool
    ) -> tuple[Step, Window] | None:
        """Into the history's spare slot. None if a window does not pay."""
        order = min(self.order, len(history) - 1)
        if (cheapest := self._cheapest(history, t, end - t, order)) is None:
            return None
        size, rough, self.state.rough_share = cheapest
        if self.state.rough_share > _LARGEST_SHARE / (2 if is_first else 1):
            return None
        core = self._core(history, rough, size)
        step = Step(end if size == end - t else t + size, size, order, history.preview(size))
        try:
            errors, self.differences = self._solve(history, step, core)
        except BlowUpError:
            return None
        window = self._window(step, core, errors)
        return (step, window) if self.share(window.owned) <= _LARGEST_SHARE else None

    def _solve(self, history: History, step: Step, core: np.ndarray) -> np.ndarray:
        """Returns the step's `_roughness`. The kinetics measure the free ODEs, unless they jump."""
        system, scales, kinetics = self._system, self._scales(), self._system.kinetics
        assert isinstance(kinetics, CompiledKinetics)
        in_kinetics = [not (x.in_block or x.constraint or kinetics.jumps) for x in system.unknowns]
        with (
            system.restricted(None, np.flatnonzero(core), {}) as outside,
            kinetics.measuring(scales * in_kinetics) as of_odes,
        ):
            self._scheme.step(outside, history, step.t, step.size, step.order)
        of_odes[0] *= _error_share(step.history, step.order)
        others = self._roughness(step.history, step.order, scales * np.logical_not(in_kinetics))
        return np.maximum(others, np.fmin(of_odes, _LARGE), out=others)

    def _scales(self) -> np.ndarray:
        """Quiet tissue gets half the error: it moves slowly, so its foci go further off time."""
        allowed = np.array(self.state.allowed) / 2
        return np.divide(1, allowed, out=np.zeros(len(allowed)), where=allowed > 0)

    def _cheapest(
        self, history: History, t: float, remaining: float, order: int
    ) -> tuple[float, np.ndarray, float] | None:
        """A size, with its rough nodes and their share. It shrinks while that saves work.

        A little beyond the best size, a whole plateau turns rough at once.
        """
        best, least, longest = None, math.inf, self.state.size
        while size := self._size(t, remaining, longest):
            rough = self._rough(history, size, order)
            share = self.share(int(np.searchsorted(rough, self._system.space.owned)))
            if (cost := _LONG_COST * self._control.state.size / size + share) >= least:
                break
            best, least, longest = (size, rough, share), cost, _SHRINKING * size
        return best

    def _size(self, t: float, remaining: float, longest: float) -> float | None:
        own, short, solver = self.state, self._control.state.size, self._system.solver
        longest = min(longest, own.longest, self._control.longest, solver.largest_c_in_windows())
        longest = self._control.timeline.longest_step(t, longest)
        ratio = math.floor(min(longest, remaining) / short + SLACK)
        if ratio < _LEAST_RATIO:
            return None
        return remaining if remaining <= longest else ratio * short

    def _rough(self, history: History, size: float, order: int) -> np.ndarray:
        """The nodes whose last difference, stretched to this step, would make it fail."""
        spans = zip(history.offsets[:order], self.state.offsets, strict=False)
        growth = math.prod((size - offset) / -earlier for offset, earlier in spans)
        gain = min(max(self.state.gain, _LEAST_GAIN), 1)
        return np.flatnonzero(self.differences > 1 / (gain * growth))

    def _core(self, history: History, rough: np.ndarray, size: float) -> np.ndarray:
        """A mask of the nodes in cells that are rough, or that a front will reach."""
        reaches = np.zeros(self._system.space.size, np.float32)
        reaches[rough] = TOUCHING
        travel = self.state.pace * size / self._control.state.size
        reaches[rough[self._are_ahead(history, rough)]] = travel
        return self.neighbourhoods.counts(self.neighbourhoods.cells_around(reaches)) > 0

    def _are_ahead(self, history: History, nodes: np.ndarray) -> np.ndarray:
        """Ahead of a front, a field changes ever faster: its speed doubles in a step."""
        ahead = np.full(len(nodes), len(history) < 3)
        for unknown in self._system.solver.unknowns if len(history) > 2 else ():
            new, middle, old = (level[unknown.row].take(nodes) for level in history.newest(3))
            _, first, second = history.offsets[:3]
            ahead |= np.abs(new - middle) * ((second - first) / first) > 2 * np.abs(middle - old)
        return ahead

    def _window(self, step: Step, core: np.ndarray, errors: np.ndarray) -> Window:
        """It covers all that the step cannot vouch for."""
        errors = np.maximum(errors, min(self.state.gain, 1) * self.differences)
        spread = math.sqrt(step.size * self._system.diffusion_rates[0])
        overlap = max(_OVERLAP * spread, TOUCHING)
        reaches = np.float32(overlap) * (core | (errors > 1))
        # What has gone wrong outside the core has also misled its neighbours: by half the overlap
        # for each doubling of its error.
        failed = np.flatnonzero((errors > 2) & ~core)
        misled = _OVERLAP / 2 * max(spread, 1) * np.log2(errors[failed])
        reaches[failed] = np.maximum(overlap, misled)
        return self.neighbourhoods.window(self.neighbourhoods.cells_around(reaches))

    def _roughness(
        self, history: History, order: int, scales: np.ndarray, nodes: np.ndarray | None = None
    ) -> np.ndarray:
        """The error of the step to the newest level; and its difference of that order.

        At given `nodes`, only the second is of use.
        """
        count, norms = min(order + 1 + (nodes is None), len(history)), compiled_norms(self._system)
        weights = np.zeros((2, count))
        for row, levels in zip(weights, (count - 1, order), strict=True):
            row[: levels + 1] = -1, *value_weights(history.offsets[1 : levels + 1], 0.0)
        weights[0] *= _error_share(history, order)
        allowance = self._control.norm.allowance() if nodes is None else None
        return norms.roughness(history.newest(count), weights, scales, allowance, nodes)

    def conclude(self, step: Step, window: Window, *, cut_at: float | None) -> None:
        """The window has joined the step, after this share of it if a front came near its rim."""
        own, short, history = self.state, self._control.state.size, step.history
        roughness = self._roughness(history, step.order, self._scales(), window.nodes)
        self.differences[window.nodes] = roughness[1]
        pace = own.pace * (min(1 / (_EASING * cut_at), 2) if cut_at else _EASING)
        own.pace = min(max(pace, _LEAST_PACE), _MOST_PACE)
        ratio = _LONG_COST / max(own.rough_share, _LONG_COST / _MOST_RATIO)
        size = min(max(ratio * short, _SHRINKING * own.size), 2 * own.size)
        own.size = size = max(size, (_LEAST_RATIO + 1) * short)
        own.offsets, own.unreviewed = history.offsets[1 : step.order + 1], own.unreviewed + 1
        own.allowed = self._control.norm.allowed(size).tolist()
        if own.unreviewed > _REVIEW_STEPS or size > 2 * own.reviewed_size:
            review = self._control.norm.review_outside(window, history[0], step.t, size, self.order)
            self._note_review(*review, size)

    def _note_review(self, gain: float, longest: float, size: float) -> None:
        own = self.state
        own.gain, own.reviewed_size, own.unreviewed = gain, size, 0
        own.longest = min(longest, sys.float_info.max)  # JSON has no infinity
