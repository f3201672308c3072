"""What the error of a cell model's step is measured against: the sizes that its states reach.

They are known from one beat of a single cell, so no step has to look at F′ or at every state.
"""

import math

import numpy as np

from ...errors import LARGEST, BlowUpError
from ...model.definition import VOLTAGE
from ...space.window import Window
from ...system.system import System
from ..history import History
from ..polynomials import value_weights
from .error_norm import TICKS, ErrorNorm

_QUIET = 0.02  # of a beat's height, or 2 mV: the voltage's size until it has moved by more
_TIME_SCALE = 0.1  # ms: that of a sodium channel's activation
# The error that counts is the voltage's. The fast gates that set a short step forget theirs soon,
# and may have more. The slow states that set a long one add theirs up, and may have less. A state
# gets the tolerance times _EVEN_STEP/step, within the two shares. With that, the durations
# of Courtemanche's, Grandi's, Mahajan's and ToR-ORd's beats err about as much as their speeds.
# The least share keeps a premature beat of Beeler and Reuter's cells within twice the accuracy.
_EVEN_STEP, _LEAST_SHARE, _MOST_SHARE = 0.3, 0.02, 10.0
# Each order takes the memory of another level. From these tolerances on, orders 5 and 4 gained
# under 10 % in the steps of five published models, and are not used.
_ORDER_DROPS = 2e-4, 2e-3


class CellErrorNorm(ErrorNorm):
    """Of its state it keeps only the extremes, and those of the voltage alone."""

    # A state that switches sharply makes order 2 look as good, but the wave's speed then suffers.
    least_order = 3

    def __init__(self, system: System, *, unsteady: bool) -> None:
        super().__init__(system, unsteady=unsteady)
        self._sizes, self._voltage = np.array(system.kinetics.sizes), system.context.rows[VOLTAGE]
        system.kinetics.needs_errors = True
        self.most_order -= sum(self._tolerance >= loose for loose in _ORDER_DROPS)

    def expect(self, state: np.ndarray, t: float, crests: list[float]) -> None:
        pass

    def first_step(self, state: np.ndarray, t: float, longest: float) -> float:
        if not self.state.lowest:
            self.measure(self._system, state, state, longest)
            self.accept(longest)
        return min(max(_TIME_SCALE * self._tolerance, TICKS * math.ulp(t)), longest)

    def measure(self, system: System, state: np.ndarray, last: np.ndarray, size: float) -> None:
        voltage = state[self._voltage, None]
        if not (extents := system.norms.extents(voltage, voltage)).peaks[0] < LARGEST:
            raise BlowUpError
        self._norms, self._extremes = system.norms, self._widened(extents)
        self._allowed = self.allowed(size)

    def allowed(self, size: float) -> np.ndarray:
        ([lowest], [highest]), height = self._extremes, self._sizes[self._voltage]
        share = min(max(_EVEN_STEP / size, _LEAST_SHARE), _MOST_SHARE)
        allowed = self._tolerance * share * self._sizes
        moved = min(max(highest - lowest, _QUIET * height), height)
        allowed[self._voltage] = self._tolerance * min(share, 1) * moved
        return allowed

    def error(self, system: System, history: History, size: float, count: int) -> float:
        weights = value_weights(history.offsets[:count], size)
        errors = system.last_errors(weights, history.newest(count), history.spare())
        return float((errors / self._allowed).max())

    def accept(self, size: float) -> None:
        self.state.lowest, self.state.highest = self._extremes

    def review(self, state: np.ndarray, t: float, size: float) -> None:
        pass

    def review_outside(
        self, window: Window, state: np.ndarray, t: float, size: float, order: int
    ) -> tuple[float, float]:
        return 0.0, math.inf
