"""Choosing what a picture shows: which frames, the ends of a colour bar, isochrones and ticks."""

import numpy as np

type Limits = tuple[float, float]

_SLACK = 1e-3  # of a step between ticks: less does not show
# Numbers would grow too long for a margin if they span less than this share of their size, or if
# their power of ten lies outside this range.
_LEAST_SPAN, _PLAIN_POWERS = 1e-3, (-3, 5)


def spread(count: int, most: int) -> list[int]:
    """Evenly spaced indices, with the last."""
    return sorted(set(np.linspace(count - 1, 0, most).round().astype(int).tolist()))


def limits_of(*arrays: np.ndarray) -> Limits:
    finite = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    margin = 0.0 if high - low > 1e-12 * abs(high) else (abs(high) or 1.0) / 10
    return low - margin, high + margin


def limits_of_map(name: str, values: np.ndarray) -> Limits:
    if name == "velocity" and np.isfinite(values).any():
        # It is infinite where waves start or meet.
        return 0.0, 2 * float(np.median(values[np.isfinite(values)])) or 1.0
    return limits_of(values)


def isochrone_interval(limits: Limits) -> float:
    """A round one, for about a dozen lines."""
    least = (limits[1] - limits[0]) / 16
    steps = _round_numbers(least)
    return float(steps[steps >= least][0])


def padded(limits: Limits) -> Limits:
    """So that a curve keeps clear of its frame."""
    margin = (limits[1] - limits[0]) / 20
    return limits[0] - margin, limits[1] + margin


def ticks_of(limits: Limits, most: int) -> np.ndarray:
    """Round numbers, with at most so many gaps between the limits. There are two, if allowed."""
    low, high = limits
    steps = _round_numbers((high - low) / most)
    for step in steps[: 1 + np.argmax(steps >= (high - low) / most * (1 - _SLACK))][::-1]:
        ticks = step * np.arange(np.ceil(low / step - _SLACK), np.floor(high / step + _SLACK) + 1)
        if len(ticks) >= min(most, 2):
            break
    return ticks + 0.0


def tick_labels(ticks: np.ndarray, span: float) -> tuple[list[str], str]:
    """Short numbers; and the factor and the offset that they share, such as "1e−7+1"."""
    peak, offset = np.abs(ticks).max(), 0.0
    if span < _LEAST_SPAN * peak:
        digits = range(-int(np.log10(peak)) - 1, -int(np.log10(span)) + 2)
        offsets = (round(float(ticks[0]), count) for count in digits)
        offset = next(x for x in offsets if abs(x - ticks[0]) <= 2 * span)
    peak = np.abs(ticks - offset).max()
    power = int(np.floor(np.log10(peak * (1 + _SLACK)))) if peak else 0
    power *= not _PLAIN_POWERS[0] < power < _PLAIN_POWERS[1]
    numbers = (ticks - offset) / 10.0**power
    slack = _SLACK * span / 10.0**power
    decimals = next(n for n in range(16) if (abs(numbers.round(n) - numbers) <= slack).all())
    texts = [f"{x:z.{decimals}f}".replace("-", "−") for x in numbers]
    common = f"1e{power}" * bool(power) + f"{offset:+.14g}" * bool(offset)
    return texts, common.replace("-", "−")


def _round_numbers(near: float) -> np.ndarray:
    return np.array([0.1, 0.2, 0.5, 1, 2, 5, 10]) * 10 ** np.floor(np.log10(near))
