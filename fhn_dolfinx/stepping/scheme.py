"""What a scheme is, and the trapezoidal step that starts those of second order."""

import abc

import numpy as np

from ..errors import RunError
from ..system.system import System
from .history import History

_NEWTON_STEPS, _NEWTON_TOLERANCE = 30, 1e-11
_NEWTON_STALL = 1e-3  # kinetics with a jump may keep Newton cycling at a small distance


class Scheme(abc.ABC):
    """A scheme adds levels to a history."""

    order: int
    start_steps = 1  # how many levels `start` makes
    in_pairs = False  # whether only every second level is a corrected one

    def __init__(self, system: System) -> None:
        self.system = system
        self._work = np.zeros((3, *system.vector().shape))

    def start(self, history: History, times: list[float], sizes: list[float]) -> None:
        """From one level at times[0]: M (w − w⁰) = ½τ (R(w⁰) + R(w)), by Newton's method."""
        system, c, (before, t) = self.system, sizes[0] / 2, times
        old, (state, mean, change) = history[0], self._work
        peaks = system.peaks(old)
        state[:] = old
        system.impose(state, t)
        for _ in range(_NEWTON_STEPS):
            np.add(old, state, out=mean)
            load = system.linear_load(np.subtract(old, state, out=change), c, mean)
            for level, time in ((old, before), (state, t)):
                system.reaction.add(load, c, level, time)
                system.sources.add(load, c, time)
            change[:] = state
            system.solve(c, load, state, linearised_at=t)
            change -= state
            distance = (system.peaks(change) / system.scales(c, t, state, peaks)).max()
            if distance <= _NEWTON_TOLERANCE:
                break
        if not distance <= _NEWTON_STALL:
            raise RunError(
                "Newton's method did not converge in the starting step. Take shorter steps, "
                "or let time.tolerance choose them."
            )
        history.push(state, sizes[0])

    def accept(self, history: History, state: np.ndarray, size: float) -> None:
        """Keep the state that `advance` has just returned."""
        history.push(state, size)

    @abc.abstractmethod
    def advance(self, history: History, t: float, size: float, corrects: bool) -> np.ndarray:
        """The state at `t`. A scheme in pairs predicts and corrects in turn."""
