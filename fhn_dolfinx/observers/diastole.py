"""The value from which a beat starts, as found by watching u between beats."""

import numpy as np

# What rises this many times more slowly than an upstroke is a drift, and not yet the beat.
_DRIFT = 200
# u is still once it has kept its value for this share of the diastole, and for this many of an
# upstroke's time scales. As a margin, that is longer than the latency after a weak pulse.
_STILL_SHARE, _STILL_UPSTROKES = 1 / 3, 50
# It may move by the first share of its rise in that time, as an exponential does after 4.5 time
# constants and a ramp never does. The second, of its way to the threshold, is a margin for noise.
_SETTLED, _NOISE = 0.05, 1e-3
_OVERSHOOT = 0.02  # of that way. A squid axon swings past its rest by about half of this.


class Diastole:
    """A view of rows over some places, which it changes. `first_rows` makes them.

    A beat starts from the last value before u rose faster than a drift, but from no higher than
    rest. Rest is where u was last still, and at first its initial value. If u drifts beyond it, as
    on a slow foot or in an automatic cell, the beat starts from the lowest value since u was still
    or since the last beat.
    """

    def __init__(self, rows: list[np.ndarray], threshold: float, upstroke_rate: float) -> None:
        self._foot, self._foot_time, self._lowest, self._rest, *rows = rows
        self._held, self._held_time, self._begin_time = rows
        self._threshold, self._rate = threshold, upstroke_rate

    @staticmethod
    def first_rows(values: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
        return [values, t, values, values, values, t, t]

    def begin(self, places: np.ndarray, t: float, values: np.ndarray) -> None:
        """A beat has ended at these places."""
        self._foot[places] = self._lowest[places] = self._held[places] = values[places]
        self._foot_time[places] = self._held_time[places] = self._begin_time[places] = t

    def follow(self, is_quiet: np.ndarray, t: float, values: np.ndarray, beats: np.ndarray) -> None:
        """Of the places that are between beats, and have had so many."""
        foot, lowest, threshold = self._foot, self._lowest, self._threshold
        drift = self._rate / _DRIFT * (threshold - foot).clip(0) * (t - self._foot_time)
        is_drifting = is_quiet & (values - foot <= drift)

        np.minimum(lowest, values, out=lowest)
        band, moved = _SETTLED * (values - lowest), np.abs(values - self._held)
        has_moved = moved > band + _NOISE * (threshold - lowest)
        np.copyto(self._held, values, where=has_moved)
        np.copyto(self._held_time, t, where=has_moved)
        # Without a time scale, the latency of the first beat cannot be told from rest.
        least = _STILL_UPSTROKES / self._rate if self._rate else np.where(beats > 0, 0, np.inf)
        least = np.maximum(least, _STILL_SHARE * (t - self._begin_time))
        is_still = is_quiet & (t - self._held_time > least) & (values < threshold)
        has_settled = is_still & (moved <= band)
        np.copyto(lowest, values, where=has_settled)
        np.copyto(self._rest, lowest, where=is_still)

        is_drifting |= has_settled
        np.copyto(foot, values, where=is_drifting)
        np.copyto(self._foot_time, t, where=is_drifting)

    def starts(self, places: np.ndarray, knows_rest: np.ndarray) -> np.ndarray:
        """A cell that was on its way when the run began has had no rest, and no lowest value."""
        foot, lowest, rest = self._foot[places], self._lowest[places], self._rest[places]
        is_beyond = foot > rest + _OVERSHOOT * (self._threshold - rest).clip(0)
        return np.where(knows_rest, np.where(is_beyond, lowest, np.clip(rest, lowest, foot)), foot)
