"""Ngondiep's predictor/corrector, as published. Stable only while τ λ_max(M⁻¹K) < 1.

r is the ratio of the step τ to the one before, and e the state extrapolated from two levels.
"""

import numpy as np

from ...model.kinetics import Corrector
from ..history import History
from .scheme import Scheme


class Leapfrog(Scheme):
    order = 2
    in_pairs = True

    def advance(self, history: History, t: float, size: float, corrects: bool) -> np.ndarray:
        return self._correct(history, t, size) if corrects else self._predict(history, t, size)

    def _predict(self, history: History, t: float, size: float, c: float = 0.0) -> np.ndarray:
        """M w = M (r² w⁻ − (r² − 1) wⁿ) + τ (1 + r) R(wⁿ), with c K (w − e) on the left too."""
        system, r = self.system, size / -history.offsets[1]
        weight, (now, t) = size * (1 + r), map(self.segment.inside, (t - size, t))
        extrapolated = history.combined([1 + r, -r])
        system.impose(state := extrapolated.copy(), t)
        massed = history.combined([1 - r * r, r * r]) - state
        diffused = weight * history[0] + c * (state - extrapolated)
        load = system.residual(massed, 1.0, diffused, [(weight, now, history[0])], [(weight, now)])
        system.solve(c, t, load, state)
        return state

    def _correct(self, history: History, t: float, size: float) -> np.ndarray:
        """(M + ⅔τ K) w = M (4 w^½ − wⁿ)/3 + ⅔τ (2 F(w^½) − F(wⁿ) + S(t))"""
        system, c, state = self.system, 2 * size / 3, history.spare()
        gap, extrapolated = [-2 / 3, 2 / 3], [2, -1]  # their sum is (4 w^½ − wⁿ)/3
        first, middle, t = map(self.segment.inside, (t - 2 * size, t - size, t))
        if system.is_nonlinear:
            weights = np.array([gap, extrapolated, extrapolated])
            system.correct(Corrector(c, t, history.newest(2), weights), state)
            return state
        state[:], massed = history.combined(extrapolated), history.combined(gap)
        system.impose(state, t, massed)
        reactions = [(2 * c, middle, history[0]), (-c, first, history[1])]
        system.solve(c, t, system.residual(massed, c, state, reactions, [(c, t)]), state)
        return state
