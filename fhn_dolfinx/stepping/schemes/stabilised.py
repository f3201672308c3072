"""The published scheme with a damped predictor, which makes it stable for any diffusion."""

import numpy as np

from ..history import History
from .leapfrog import Leapfrog


class Stabilised(Leapfrog):
    def _predict(self, history: History, t: float, size: float, c: float = 0.0) -> np.ndarray:
        """(M + ⅔τ K)(w − e) = b − M e, with the corrector's matrix and the published b."""
        return super()._predict(history, t, size, 2 * size / 3)
