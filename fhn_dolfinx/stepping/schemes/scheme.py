"""What a scheme is, and the trapezoidal step that starts those of second order."""

import abc

import numpy as np

from ...errors import RunError
from ...system.system import System
from ..history import History

# Of a field's size: the last change, at least and at most. Kinetics with a jump may keep the
# iteration cycling at a small distance. If each round halves the change, 40 reach the tolerance.
_TOLERANCE, _STALLED, _MAX_ITERATIONS = 1e-11, 1e-3, 40


class Scheme(abc.ABC):
    """A scheme adds levels to a history. R(w, t) is F(w, t) + S(t) − K w."""

    order: int
    start_steps = 1  # how many levels `start` makes
    in_pairs = False  # whether only every second level is a corrected one

    def __init__(self, system: System) -> None:
        self.system = system

    def start(self, history: History, times: list[float], sizes: list[float]) -> None:
        """From one level at times[0]: M (w − w⁰) = ½τ (R(w⁰) + R(w)), by Newton's method.

        Of F′ it takes what the corrector does, and each field's own decay.
        """
        system, c, (before, t) = self.system, sizes[0] / 2, times
        old, state = history[0], history[0].copy()
        known = system.residual(0 * old, c, old, [(c, before, old)], [(c, before), (c, t)]).copy()
        peaks = system.norms.peaks(old)
        # The step's own change is of first order, and the error of a later step of third.
        tolerance = max(_TOLERANCE, system.settings.solver_tolerance**3)
        system.impose(state, t)
        for _ in range(_MAX_ITERATIONS):
            load, last = system.residual(old - state, c, state, [(c, t, state)], []), state.copy()
            system.solve(c, t, load + known, state, decaying=True)
            distance = (system.norms.peaks(state - last) / system.scales(c, t, state, peaks)).max()
            if distance <= tolerance:
                break
        if not distance <= _STALLED:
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
