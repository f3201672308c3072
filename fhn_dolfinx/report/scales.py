"""Choosing what a picture shows: which frames, the ends of a colour bar, and isochrones."""

import numpy as np

type Limits = tuple[float, float]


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
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least))
    return float(steps[steps >= least][0])
