"""A costly function at many points, from its values at as few of them as its smoothness allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..parallel import collectively, largest

_GRID = 2**24  # Points that agree to this share of their span are alike, on any number of ranks.
_FIRST, _MOST = 8, 512  # The samples start with so many. The cost of the spline caps their number.
_CHUNK = 4096  # points, whose distances from the samples fit a cache


class Sample(NamedTuple):
    values: np.ndarray
    sizes: np.ndarray  # against which the error of each value counts
    cost: float  # as a share of what all samples may cost


class Interpolated(NamedTuple):
    values: np.ndarray  # (points, values)
    errors: np.ndarray  # of each value, over its size
    samples: int


def interpolated(
    comm: MPI.Comm,
    points: np.ndarray,
    names: np.ndarray,
    argument: Callable[[int], Any],
    function: Callable[[Any], Sample],
    tolerance: float,
) -> Interpolated:
    """Of `function(argument(name))` for each of the points. Some rank must have one. Collective.

    Each round samples as many points as all before it, each the farthest from those so far. How
    well the earlier samples predict the new ones is the error. The ranks share the work.
    """
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    varies = np.flatnonzero(high - low > np.maximum(np.abs(low), np.abs(high)) / _GRID)
    scaled = np.rint((points - low)[:, varies] / (high - low)[varies] * _GRID) / _GRID
    # The column of zeros leaves something to sort by where nothing varies.
    own, examples, kinds = np.unique(
        np.column_stack([np.zeros(len(points)), scaled]), True, True, axis=0
    )
    distances, nearest = np.full(len(own), np.inf), np.zeros(len(own), int)
    centres: list[list[float]] = []
    samples: list[Sample] = []
    while True:
        arguments = []
        for _ in range(max(len(samples), _FIRST)):
            offer: Any = 0.0, [], None
            if len(own):
                index = len(own) - 1 - int(distances[::-1].argmax())
                offer = distances[index], own[index].tolist(), argument(names[examples[index]])
            distance, centre, given = max(comm.allgather(offer), key=lambda offer: offer[:2])
            if not distance:
                break
            new = np.square(own - centre).sum(axis=1)
            nearest[new < distances] = len(centres)
            distances = np.minimum(distances, new)
            centres.append(centre)
            arguments.append(given)
        with collectively(comm):
            share = [function(given) for given in arguments[comm.rank :: comm.size]]
        shares, known = comm.allgather(share), len(samples)
        samples += [shares[i % comm.size][i // comm.size] for i in range(len(arguments))]
        table, places = np.array([sample.values for sample in samples]), np.array(centres)
        if not largest(comm, distances, 0.0):
            return Interpolated(table[nearest][kinds], np.zeros(table.shape[1]), len(samples))
        if not known:
            continue
        misses = _spline(places[:known], table[:known], places[known:]) - table[known:]
        sizes = np.max([sample.sizes for sample in samples], axis=0)
        errors = comm.bcast(np.abs(misses).max(axis=0) / np.where(sizes > 0, sizes, 1))
        is_spent = 2 * sum(sample.cost for sample in samples) > 1 or len(samples) >= _MOST
        if errors.max() <= tolerance or is_spent:
            return Interpolated(_spline(places, table, own)[kinds], errors, len(samples))


def _spline(centres: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cubic polyharmonic spline, held to the range of the values.

    SciPy's refuses centres that lie in a plane, as those of two proportional parameters do.
    """
    from scipy.spatial.distance import cdist  # It is slow to load.

    def basis(points: np.ndarray) -> np.ndarray:
        return np.column_stack([cdist(points, centres) ** 3, np.ones(len(points)), points])

    rows = basis(centres)
    linear = rows[:, len(centres) :].T
    matrix = np.vstack([rows, np.pad(linear, ((0, 0), (0, len(linear))))])
    weights = np.linalg.lstsq(matrix, np.pad(values, ((0, len(linear)), (0, 0))))[0]
    parts = [basis(part) @ weights for part in np.array_split(points, len(points) // _CHUNK + 1)]
    return np.vstack(parts).clip(values.min(axis=0), values.max(axis=0))
