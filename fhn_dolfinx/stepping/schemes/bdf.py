"""Backward differentiation of order 1 to 5 on any grid, with extrapolated reaction."""

import functools
import itertools
import math

import numpy as np

from ...model.kinetics import Corrector
from ...system.system import System
from ..history import History
from ..polynomials import ROUNDING, slope_weights, value_weights
from .scheme import Scheme

_SWEEPS = 4  # at most, for each order. Where the kinetics are stiff, one sweep gains less than that
_SETTLED = 0.1  # of the run's own error: a sweep that changes less than this is the last


@functools.lru_cache(maxsize=2)
def _formula(
    offsets: tuple[float, ...], size: float, order: int, damping: float
) -> tuple[float, np.ndarray]:
    """The corrector's c, and the weights of the levels in its three arguments."""
    leading, *others = slope_weights([size, *offsets[:order]], 0)
    rows = np.zeros((3, len(offsets)))
    rows[0, :order] = np.divide(others, -leading)
    rows[1, :order] = value_weights(offsets[:order], size)
    # The guess takes one level more than the reaction, so the solve has only the error to find.
    rows[2] = value_weights(offsets, size)
    # Damping adds σ M (e − w) to the right-hand side, which changes the weights alone.
    rows[0] = (leading * rows[0] + damping * rows[1]) / (leading + damping) - rows[2]
    return 1 / (leading + damping), rows


class Bdf(Scheme):
    def __init__(self, system: System, order: int, damping: float = 0.0) -> None:
        super().__init__(system)
        self.order, self._damping = order, damping
        self.start_steps = order if order > 2 else order - 1

    def advance(self, history: History, t: float, size: float, corrects: bool = True) -> np.ndarray:
        return self.step(self.system, history, t, size, self.order)

    def step(
        self, system: System, history: History, t: float, size: float, order: int
    ) -> np.ndarray:
        """The state at `t`, in the history's spare slot. The system may be a restricted one."""
        c, rows = _formula(tuple(history.offsets[: order + 1]), size, order, self._damping)
        state, segment = history.spare(), self.segment
        if segment.margin:  # the kinetics must not find the segment's own jumps within the step
            size = segment.inside(t) - segment.inside(t - size)
        levels = history.newest(rows.shape[1])
        system.correct(Corrector(c, segment.inside(t), levels, rows, order, size), state)
        return state

    def accept(self, history: History, state: np.ndarray, size: float) -> None:
        super().accept(history, state, size)
        self.system.kinetics.accept()

    def start(self, history: History, times: list[float], sizes: list[float]) -> None:
        if self.order == 2:
            super().start(history, times, sizes)
        else:
            self._start_by_sweeps(history, times, sizes)
        self.system.kinetics.last_evaluated_at(history[0])

    def _start_by_sweeps(self, history: History, times: list[float], sizes: list[float]) -> None:
        """The first k levels at once, by sweeps of Euler steps that each gain an order.

        They converge to the polynomial that satisfies the equation at every new level.
        """
        nodes, times = [0.0, *itertools.accumulate(sizes)], [*map(self.segment.inside, times)]
        slopes = np.array([slope_weights(nodes, index) for index in range(1, len(nodes))])
        highest_difference = np.linalg.inv(np.vander(np.divide(nodes, sizes[0])))[0]
        highest_difference *= math.factorial(self.order)
        history.release()
        system, levels = self.system, [history[0]] * len(nodes)
        for _ in range(self.order * (1 if system.settings.has_loose_solves else _SWEEPS)):
            levels, change = self._sweep(levels, times, sizes, slopes)
            # The k-th difference is of the size of the run's own error.
            weights = [1, *np.zeros(self.order)] - highest_difference
            settled = _SETTLED * system.norms.distances([weights], levels, levels[0])[0]
            rounding = ROUNDING * system.scales(sizes[0], times[-1], levels[-1], settled)
            if (change <= settled + rounding).all():
                break
        for level, size in zip(levels[1:], sizes, strict=True):
            history.adopt(level, size)

    def _sweep(
        self, old: list[np.ndarray], times: list[float], sizes: list[float], slopes: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The new levels, and the most that each field has changed.

        Step i has  guess = oldᵢ + (newᵢ₋₁ − oldᵢ₋₁)  and  gap = −τ p′(tᵢ),  where p is the
        polynomial through the old levels.
        """
        new, change, units = old[:1], np.zeros(len(old[0])), np.eye(len(old) + 1)
        for index, size in enumerate(sizes, start=1):
            guess = units[index] - units[index - 1] + units[-1]
            weights = np.array([[*-size * slopes[index - 1], 0], guess, guess])
            # This sets the peak of a run's memory, so the last level takes the place of an old one.
            # That is safe because `correct` reads all levels at a node before it writes there.
            is_last = index == len(sizes) and old[1] is not old[0]
            state = old[1] if is_last else np.empty_like(old[0])
            self.system.correct(Corrector(size, times[index], [*old, new[-1]], weights), state)
            change = np.maximum(change, self.system.norms.distances([[1]], [old[index]], state)[0])
            new.append(state)
        return new, change
