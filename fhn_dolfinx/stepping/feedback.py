"""The error of a script that sets the state again and again, which no step control can see.

What it sets is held, or drifts, until the next call. The error is of first order in the time
between calls, and the jump that each call makes is a measure of it.
"""

import numpy as np

from ..case.schema import Case
from ..errors import warn
from ..space.discretisation import Discretisation

_MOST_STATES = 10  # Calls so few states apart are feedback. Any beat takes more.
_FEWEST_INTERVALS = 2  # One or two calls are an intervention, however near they are.


class Feedback:
    def __init__(self, case: Case, space: Discretisation) -> None:
        self._case, self._space = case, space
        #: The caller counts here the states that it has shown since the last call.
        self.states = _MOST_STATES + 1
        self._t = self._interval = self._time = 0.0
        self._intervals, self._has_warned = 0, False
        self._sizes, self._jumps = np.zeros(
            (2, len(case.fields))
        )  # The jumps are summed over time.

    def note(self, t: float, old: np.ndarray, new: np.ndarray) -> None:
        """Of one call. Collective."""
        if self.states:
            self._interval = t - self._t if self.states <= _MOST_STATES else 0.0
            self._intervals += bool(self._interval)
            self._t, self._time, self.states = t, self._time + self._interval, 0
        own = [
            np.abs(x[:, : self._space.owned]).max(axis=1, initial=0) for x in (new - old, old, new)
        ]
        jumps, *sizes = np.max(self._space.comm.allgather(own), axis=0)
        self._sizes[:] = np.max([self._sizes, *sizes], axis=0)
        self._jumps += self._interval * jumps
        if t > self._case.time.end / 2:  # A field that starts from 0 has found its size by now.
            self.judge()

    def judge(self) -> None:
        if self._has_warned or self._intervals < _FEWEST_INTERVALS:
            return
        case, errors = (
            self._case,
            self._jumps / self._time / np.where(self._sizes > 0, self._sizes, 1),
        )
        if errors.max() > case.accuracy:
            self._has_warned = True
            step = self._time / self._intervals * case.accuracy / errors.max() / 2
            warn(
                f"set_state: feedback is of first order in the time between calls, which the steps "
                f"do not control. Each call has moved {list(case.fields)[errors.argmax()]} by "
                f"{100 * errors.max():.2g} % of its size, so expect an error of that order, where "
                f"accuracy = {case.accuracy:g}. Call it after each step, and set "
                f"time.{'max_step' if case.time.tolerance else 'step'} = {step:.1g}."
            )
