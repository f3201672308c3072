"""filaments.csv and the curves: where the level surfaces of two fields cross in a volume."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..geometry.domain import Domain
from ..parallel import on_root
from ..space.discretisation import Discretisation
from ..storage.curves import POINT_COLUMNS, write_curves
from ..storage.tables import Table, check_table, row_text
from .observer import Memory, Sampler
from .piercings import Piercings, Segments
from .tracks import Tracks

_COLUMNS = ("t", "filament", "length", "closed")
_MARKS = 24  # points of a filament, by which it is recognised at the next saved time


class Filament(NamedTuple):
    points: np.ndarray  # (segments, 2, 3)
    is_closed: bool

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.points[:, 1] - self.points[:, 0], axis=1).sum())

    @property
    def marks(self) -> np.ndarray:
        return self.points[np.arange(_MARKS) * len(self.points) // _MARKS, 0]


class Filaments(Sampler):
    files = ("filaments.csv", "filament_points.csv", "filaments.vtkhdf")

    def __init__(
        self, space: Discretisation, names: Sequence[str], levels: Mapping[str, float], every: float
    ) -> None:
        rows = [row for row, name in enumerate(names) if name in levels]
        super().__init__(every, rows)
        self._levels = np.array([[levels[names[row]]] for row in rows])
        self._comm, self._domain, self._piercings = space.comm, space.domain, Piercings(space)
        self._tracks = Tracks(space.domain)

    def check(self, folder: Path, memory: Memory) -> None:
        for name, extent in zip(self.files[:2], memory["sizes"], strict=True):
            check_table(self._comm, folder / name, extent)

    def _open(self, folder: Path, memory: Memory | None) -> None:
        sizes = memory["sizes"] if memory else (None, None)
        self._lengths = Table(self._comm, folder / self.files[0], _COLUMNS, sizes[0])
        self._points = Table(self._comm, folder / self.files[1], POINT_COLUMNS, sizes[1])
        self._folder, self._times = folder, memory["times"] if memory else []
        if memory:
            self._tracks.resume(memory["previous"], memory["tracks"], 3 * _MARKS)

    def _memory(self) -> Memory:
        sizes = [self._lengths.save(), self._points.save()]
        paths = [self._folder / name for name in self.files[1:]]
        on_root(self._comm, lambda: write_curves(paths[0], self._times, paths[1]))
        return {"sizes": sizes, "times": self._times, **self._tracks.memory()}

    def flush(self) -> None:
        self._lengths.flush()
        self._points.flush()

    def finish(self, t: float, state: np.ndarray) -> None:
        if t > self._schedule.last:
            super().finish(t, state)
            self._memory()

    def _record(self, t: float, state: np.ndarray) -> None:
        self._times.append(t)
        parts = self._comm.gather(self._piercings.segments(state - self._levels))
        if parts is None:
            return
        segments = Segments(*map(np.concatenate, zip(*parts, strict=True)))
        filaments = [x for x in _chained(segments, self._domain) if x.length > 0]
        marks = np.reshape([filament.marks for filament in filaments], (-1, _MARKS, 3))
        earlier = self._tracks.previous.reshape(-1, _MARKS, 3)
        gaps = np.reshape([self._gaps(own, earlier) for own in marks], (len(marks), len(earlier)))
        numbers = self._tracks.link(marks.reshape(-1, 3 * _MARKS), gaps).tolist()
        for number, filament in sorted(zip(numbers, filaments, strict=True)):
            self._lengths.add(row_text((t, number, filament.length, int(filament.is_closed))))
            for piece, points in enumerate(self._pieces(filament)):
                self._points.add("".join(row_text((t, number, piece, *x)) for x in points.tolist()))

    def _gaps(self, marks: np.ndarray, others: np.ndarray) -> np.ndarray:
        """To each of the others: the mean distance of their marks from the nearest one opposite."""
        distances = self._domain.separations(others[:, :, None], marks)
        return (distances.min(axis=1).mean(axis=1) + distances.min(axis=2).mean(axis=1)) / 2

    def _pieces(self, filament: Filament) -> list[np.ndarray]:
        """The points of each stretch between two periodic seams."""
        points = filament.points
        leaps = self._domain.turns(points[1:, 0] - points[:-1, 1])
        stretches = np.split(points, 1 + np.flatnonzero(leaps.any(axis=1)))
        return [np.vstack([part[:, 0], part[-1:, 1]]) for part in stretches]


def _chained(segments: Segments, domain: Domain) -> list[Filament]:
    """In the order of their first points, which no partition changes."""
    order = np.lexsort((segments.points.reshape(-1, 6) / domain.diagonal).round(7).T[::-1])
    entries, exits = segments.faces[order].T.tolist()
    waiting = defaultdict[int, list[int]](list)
    for index, face in enumerate(entries):
        waiting[face].append(index)
    inner, filaments = set(exits), []
    for first in sorted(range(len(order)), key=lambda index: entries[index] in inner):
        if first in waiting[entries[first]]:
            waiting[entries[first]].remove(first)
            chain = [first]
            while following := waiting[exits[chain[-1]]]:
                chain.append(following.pop(0))
            is_closed = exits[chain[-1]] == entries[first]
            points = _without_gaps(segments.points[order[chain]], is_closed, domain)
            filaments.append(Filament(points, is_closed))
    return filaments


def _without_gaps(points: np.ndarray, is_closed: bool, domain: Domain) -> np.ndarray:
    """Each segment ends where the next starts: two cells place their common point a bit apart."""
    gaps = domain.shortest(np.roll(points[:, 0], -1, axis=0) - points[:, 1])
    gaps[-1] *= is_closed
    points[:, 1] += gaps
    return points
