"""What a run measures, kept in memory, so that a finer run can be held against it."""

import math
from typing import NamedTuple

import numpy as np

from ..case.rules import main_field, saved_fields
from ..geometry import shapes
from ..geometry.domain import measures
from ..observers.activation import update_at_probes
from ..observers.ecg import Ecg
from ..observers.observer import Schedule
from ..observers.probes import PointValues
from ..observers.selection import threshold_of
from ..problem import Problem
from ..space.collocation import gauss
from ..space.diffusivity import Diffusivity
from ..stepping.step import Step

FRAMES = 16
# These cap the cost. Of more points or times, an even selection is compared.
_MOST_POINTS, _MOST_PROBES, _MOST_ELECTRODES, _MOST_TIMES = 10_000, 1000, 16, 4096
_MOMENT = 0.01  # A rate is the change over this share of a step.


class Places(NamedTuple):
    """Where runs are compared. They are the same on every rank."""

    points: np.ndarray
    weights: np.ndarray  # of the points, in an integral over the mesh
    diffuses: np.ndarray  # (saved fields, points)
    probes: np.ndarray
    electrodes: np.ndarray


class Measures(NamedTuple):
    frames: np.ndarray  # (1 + FRAMES, saved fields, points), evenly from the start to the end
    rates: np.ndarray  # the same of the time derivative
    times: np.ndarray
    traces: np.ndarray  # (times, saved fields, probes)
    ecg: np.ndarray  # (times, electrodes)
    beats: np.ndarray  # (beats, activation and recovery, probes), with NaN for none


def at_most(rows: np.ndarray, count: int) -> np.ndarray:
    """An even selection."""
    return rows[:: max(math.ceil(len(rows) / count), 1)]


def places_of(problem: Problem, output_points: dict[str, np.ndarray]) -> Places:
    """A selection of Gauss points, which are dense where the cells are fine. Collective."""
    domain, rule = problem.space.domain, gauss(problem.space.domain.shape, 2 * problem.space.degree)
    numbers, count = domain.cell_numbers[: domain.owned_cells], len(rule.weights)
    stride = math.ceil(domain.global_cells / _MOST_POINTS)
    cells = np.flatnonzero(shapes.scrambled(numbers) % stride == 0)
    keys = numbers[cells, None] * count + np.arange(count)
    inner_stride = math.ceil(domain.global_cells / stride * count / _MOST_POINTS)
    kept = shapes.scrambled(keys) % inner_stride == 0
    order = np.argsort(np.concatenate(domain.comm.allgather(keys[kept])))

    def gathered(values: np.ndarray) -> np.ndarray:
        own = np.broadcast_to(values, (*kept.shape, *values.shape[2:]))[kept]
        return np.concatenate(domain.comm.allgather(own))[order]

    diffusions = (Diffusivity(problem.tissue, name) for name in saved_fields(problem.case))
    return Places(
        gathered(domain.points(rule.points, cells)),
        gathered(rule.weights * measures(domain.jacobians(rule.points, cells))),
        np.array([gathered(x.along_and_across(domain.centre, cells)[0] > 0) for x in diffusions]),
        at_most(output_points["probes"], _MOST_PROBES),
        at_most(output_points["electrodes"], _MOST_ELECTRODES),
    )


class Recording:
    """All methods are collective."""

    def __init__(self, problem: Problem, places: Places, times: np.ndarray | None = None) -> None:
        """The traces are taken at `times`, or else at the run's own steps."""
        case, space, names = problem.case, problem.space, list(problem.case.fields)
        self._space, self._places, self._comm = space, places, space.comm
        self._rows = [names.index(name) for name in saved_fields(case)]
        self._row, state = names.index(main_field(case)), problem.state
        self._points, self._probes = (PointValues(space, x) for x in (places.points, places.probes))
        self._ecg = None
        if len(places.electrodes):
            arguments = main_field(case), places.electrodes, None, case.boundary
            self._ecg = Ecg(space, problem.tissue, *arguments)
        self._beats, threshold = None, threshold_of(case, problem.plan)
        if threshold and len(places.probes):
            self._beats = threshold.beats(self._probes.own(state[self._row]), None, None)
        self._schedule = Schedule(case.time.end / FRAMES)
        start = self._points.own(state[self._rows])
        self._frames, self._rates = [start], [0 * start]
        self._wanted, self._steps, self._stride = times, 0, 1
        self._samples: list[tuple[float, np.ndarray, np.ndarray]] = []

    def observe(self, step: Step) -> None:
        for t in self._schedule.due(step):
            moment = _MOMENT * step.size
            now, before = (self._at(self._points, step, x) for x in (t, t - moment))
            self._frames.append(now)
            self._rates.append((now - before) / moment)
        if self._beats:
            update_at_probes(self._beats, self._probes, self._row, step)
        for t in self._due(step) if len(self._places.probes) or self._ecg else ():
            ecg = (
                self._ecg.potentials(step.state_at(t, [self._row])[0]) if self._ecg else np.empty(0)
            )
            self._samples.append((t, self._at(self._probes, step, t), ecg))

    def _at(self, points: PointValues, step: Step, t: float) -> np.ndarray:
        return points.from_nodes(step.state_at(t, self._rows, points.nodes))

    def _due(self, step: Step) -> list[float]:
        if self._wanted is not None:
            passed = np.searchsorted(self._wanted, step.t, side="right")
            return self._wanted[len(self._samples) : passed].tolist()
        if len(self._samples) == _MOST_TIMES:
            self._samples, self._stride = self._samples[::2], 2 * self._stride
        self._steps += 1
        return [] if self._steps % self._stride else [step.t]

    def measures(self) -> Measures:
        """Once the run has ended."""
        if self._beats:
            self._beats.extend(max(self._comm.allgather(len(self._beats.times))))
        count, probes = len(self._samples), self._probes
        times, traces, ecg = (np.array([x[part] for x in self._samples]) for part in range(3))
        return Measures(
            self._points.collect(np.array(self._frames)),
            self._points.collect(np.array(self._rates)),
            times,
            probes.collect(np.reshape(traces, (count, len(self._rows), len(probes.indices)))),
            ecg.reshape(count, len(self._places.electrodes)),
            probes.collect(self._beats.times)
            if self._beats
            else np.empty((0, 2, len(probes.points))),
        )
