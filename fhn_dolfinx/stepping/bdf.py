"""Backward differentiation of order 1 to 5 on any grid, with extrapolated reaction."""

import functools
import itertools
import math

import numpy as np

from ..system.part import Part
from ..system.system import System
from .history import History
from .polynomials import slope_weights, value_weights
from .scheme import Scheme

_SWEEPS = 4  # at most, for each order
_LOOSE = 0.01  # a solver tolerance at which only the one sweep for each order is worth its cost


@functools.lru_cache(maxsize=4)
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
        self, part: System | Part, history: History, t: float, size: float, order: int
    ) -> np.ndarray:
        """The state at `t`, in the history's spare slot."""
        c, rows = _formula(tuple(history.offsets[: order + 1]), size, order, self._damping)
        state = history.spare()
        part.advance(c, t, history.addresses(rows.shape[1]), rows, state, order, size)
        return state

    def accept(self, history: History, state: np.ndarray, size: float) -> None:
        super().accept(history, state, size)
        self.system.kinetics.keep_evaluation()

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
        nodes = [0.0, *itertools.accumulate(sizes)]
        slopes = np.array([slope_weights(nodes, index) for index in range(1, len(nodes))])
        levels = np.repeat(history[0][None], len(nodes), axis=0)
        gap, shifted, state = np.empty_like(self._work)
        highest_difference = np.linalg.inv(np.vander(np.divide(nodes, sizes[0])))[0]
        highest_difference *= math.factorial(self.order)
        for _ in range(self.order * (1 if self.system.tolerance >= _LOOSE else _SWEEPS)):
            derivatives = np.tensordot(slopes, levels, 1)
            shift, change = np.zeros_like(state), np.zeros(len(state))
            for index, size in enumerate(sizes, start=1):
                state[:] = np.add(levels[index], shift, out=shifted)
                np.multiply(derivatives[index - 1], -size, out=gap)
                self.system.correct(size, times[index], gap, shifted, state)
                np.subtract(state, levels[index], out=shift)
                levels[index], change = state, np.maximum(change, self.system.peaks(shift))
            # The k-th difference is of the size of the run's own error.
            enough = 0.1 * self.system.peaks(np.tensordot(highest_difference, levels, 1))
            rounding = 1e-14 * self.system.scales(sizes[0], times[-1], state, enough)
            if (change <= enough + rounding).all():
                break
        for level, size in zip(levels[1:], sizes, strict=True):
            history.push(level, size)
