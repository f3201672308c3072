"""A mesh of simplices that is small enough for a browser."""

import itertools
import math

import numpy as np

from .frames import Frames
from .sampling import Samples, most_divisions


class ThinMesh:
    """Small results are sampled between their nodes too, up to `smooth` points.

    Large ones lose nodes, and then cells, until `most` points are left.
    """

    def __init__(self, frames: Frames, smooth: int, most: int) -> None:
        dimension = frames.dimension
        bricks = len(frames.cells) / (1 if frames.is_tensor else math.factorial(dimension))
        finer, coarser = (int((count / bricks) ** (1 / dimension)) for count in (smooth, most))
        divisions = min(finer, most_divisions(frames)) // frames.degree * frames.degree
        divisions = divisions or max(1, min(coarser, frames.degree))
        while True:
            samples = Samples(frames, divisions)
            chosen, numbers = samples.distinct()
            if len(chosen) <= most or divisions == 1:
                break
            divisions -= 1
        self.is_thinned = divisions < frames.degree or len(chosen) > most
        self.points = samples.points(chosen)
        self.cells = numbers[samples.simplices()]
        self.skin = numbers[samples.skin()] if dimension == 3 else np.empty((0, 3), int)
        if len(chosen) > most:
            chosen = chosen[self._merge_neighbours(most, dimension)]
        holders, within = np.divmod(chosen, samples.per_cell)
        holders, places = np.unique(holders, return_inverse=True)
        self._samples = Samples(frames, divisions, holders)
        self._chosen = places * samples.per_cell + within

    def of(self, series: Frames, nodal: np.ndarray) -> np.ndarray:
        return self._samples.of(series, nodal)[self._chosen]

    def _merge_neighbours(self, most: int, dimension: int) -> np.ndarray:
        """One point stands for all in its box of a grid. Returns those that are left."""
        low, spans = self.points.min(axis=0), np.ptp(self.points, axis=0)
        unit = (self.points - low) / np.where(spans > 0, spans, 1)
        along = 4.0 * most ** (1 / dimension)
        while True:
            counts = np.maximum(along * spans / spans.max(), 2).astype(int)
            boxes = np.ravel_multi_index(tuple((unit * counts).astype(int).T), counts, "clip")
            if (count := 1 + np.count_nonzero(np.diff(np.sort(boxes)))) <= most:
                break
            along *= 0.98 * max(0.5, (most / count) ** (1 / dimension))
        # That on the skin and farthest out, so that the body keeps its shape.
        merit = np.linalg.norm(unit - 0.5, axis=1)
        merit[self.skin] += 1
        order = np.argsort(-merit)
        found, first = np.unique(boxes[order], return_index=True)
        numbers, kept = np.searchsorted(found, boxes), order[first]
        self.points = self.points[kept]
        self.cells, self.skin = _distinct(numbers[self.cells]), _distinct(numbers[self.skin])
        return kept


def _distinct(simplices: np.ndarray) -> np.ndarray:
    """Without those that have collapsed, or are there twice. A corner's number has 16 bits."""
    corners = list(simplices.T.astype(np.uint64, order="C"))
    for i, j in itertools.combinations(range(len(corners)), 2):  # Sorting short rows is slow.
        corners[i], corners[j] = (
            np.minimum(corners[i], corners[j]),
            np.maximum(corners[i], corners[j]),
        )
    shifts = 16 * np.arange(len(corners), dtype=np.uint64)[:, None]
    keys = np.sort((corners << shifts).sum(axis=0)[np.diff(corners, axis=0).all(axis=0)])
    keys = keys[np.diff(keys, prepend=np.uint64(0)) > 0]
    return (keys >> shifts).astype(np.uint16).T
