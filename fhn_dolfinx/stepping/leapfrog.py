"""Ngondiep's predictor/corrector, as published. Stable only while τ λ_max(M⁻¹K) < 1."""

import numpy as np

from .history import History
from .scheme import Scheme


class Leapfrog(Scheme):
    order = 2
    in_pairs = True

    def advance(self, history: History, t: float, size: float, corrects: bool) -> np.ndarray:
        return self._correct(history, t, size) if corrects else self._predict(history, t, size)

    def _predict(self, history: History, t: float, size: float) -> np.ndarray:
        """M w = M (r² w⁻ − (r² − 1) wⁿ) + τ (1 + r) R(wⁿ)"""
        load, state = self._predictor_load(history, t, size, damping=0.0)
        self.system.solve(0.0, load, state)
        return state

    def _predictor_load(
        self, history: History, t: float, size: float, damping: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """b − M w − damping K (w − e), and w: the extrapolation e with the Dirichlet values."""
        system, r = self.system, size / -history.offsets[1]
        weight = size * (1 + r)
        rows = [[1 - r * r, r * r], [1 + r, -r], [weight - damping * (1 + r), damping * r]]
        history.combine(rows, self._work)
        past, state, diffused = self._work
        system.impose(state, t)
        past -= state
        diffused += damping * state
        load = system.linear_load(past, 1.0, diffused)
        system.reaction.add(load, weight, history[0], t - size)
        system.sources.add(load, weight, t - size)
        return load, state

    def _correct(self, history: History, t: float, size: float) -> np.ndarray:
        """(M + ⅔τ K) w = M (4 w^½ − wⁿ)/3 + ⅔τ (2 F(w^½) − F(wⁿ) + S(t))"""
        system, c = self.system, 2 * size / 3
        history.combine([[4 / 3 - 2, -1 / 3 + 1], [2, -1]], self._work[:2])
        gap, state = self._work[:2]
        if system.implicit:
            system.correct(c, t, gap, state, state)
            return state
        system.impose(state, t, gap)
        load = system.linear_load(gap, c, state)
        system.reaction.add(load, 2 * c, history[0], t - size)
        system.reaction.add(load, -c, history[1], t - 2 * size)
        system.sources.add(load, c, t)
        system.solve(c, load, state)
        return state
