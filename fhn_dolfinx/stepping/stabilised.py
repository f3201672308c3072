"""The published scheme with a damped predictor, which makes it stable for any diffusion."""

import numpy as np

from .history import History
from .leapfrog import Leapfrog


class Stabilised(Leapfrog):
    def _predict(self, history: History, t: float, size: float) -> np.ndarray:
        """(M + ⅔τ K)(w − e) = b − M e, with the corrector's matrix."""
        c = 2 * size / 3
        load, state = self._predictor_load(history, t, size, damping=c)
        self.system.solve(c, load, state, t if self.system.implicit else None)
        return state
