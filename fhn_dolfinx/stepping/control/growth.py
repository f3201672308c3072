"""Telling an unstable scheme from a solution that grows, where steps are fixed."""

from dataclasses import dataclass, field

import numpy as np

from ...errors import LARGEST, BlowUpError
from ...system.system import System
from ..history import History

_BLOW_UP = 1e9  # times a field's size when it last grew smoothly: no transient comes near that
_SAWTOOTH = 0.999  # second difference over peak: below 1 for steady growth, above for a sawtooth


@dataclass
class GrowthState:
    """For each field: its peak when it last grew smoothly, and when it was last looked at."""

    trusted: list[float] = field(default_factory=list)
    seen: list[float] = field(default_factory=list)
    was_sawtooth: list[bool] = field(default_factory=list)


class GrowthCheck:
    """There is no error to watch. A field may grow at will, but not in a sawtooth."""

    def __init__(self, system: System) -> None:
        self._system, self.state = system, GrowthState()

    def check(self, history: History) -> None:
        if (sizes := self._system.kinetics.sizes) is not None:
            return self._check_against(history, sizes)
        norms = self._system.norms
        if not (peaks := norms.peaks(history[0])).max() < LARGEST:
            raise BlowUpError
        if not self.state.trusted:
            self.state = GrowthState(peaks.tolist(), peaks.tolist(), [False] * len(peaks))
        state = self.state
        grown = np.flatnonzero(peaks > 2 * np.array(state.seen))
        if len(grown) == 0 or len(history) < 2:
            return
        # With two levels, a sawtooth shows as a change that exceeds the peak.
        earlier = [0, 2, -1] if len(history) > 2 else [0, 1]
        [differences] = norms.distances([earlier], history.newest(), history[0])
        for row in grown:
            is_sawtooth = bool(differences[row] > _SAWTOOTH * peaks[row])
            if not (is_sawtooth and state.was_sawtooth[row]):  # a single jump is just a switch
                state.trusted[row] = peaks[row]
            elif peaks[row] > _BLOW_UP * state.trusted[row]:
                raise BlowUpError
            state.seen[row], state.was_sawtooth[row] = peaks[row], is_sawtooth

    def _check_against(self, history: History, sizes: np.ndarray) -> None:
        """A cell model's sizes are known, and its corrector has measured most of its states."""
        if (self._system.last_errors((), (), history[0]) > _BLOW_UP * np.maximum(sizes, 1)).any():
            raise BlowUpError
