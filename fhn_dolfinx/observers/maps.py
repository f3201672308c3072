"""maps.vtkhdf: activation, recovery, duration and conduction velocity, a frame for each wave."""

from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..geometry import shapes
from ..geometry.domain import inverses
from ..stepping.step import Step
from ..storage.layout import Layout
from ..storage.vtkhdf import Series, series_bytes
from .beats import Threshold
from .observer import Memory, Nodal, Observer
from .waves import wave_numbers, without_ripples

_NAMES = ("activation", "recovery", "duration", "velocity")


class Maps(Observer):
    files = ("maps.vtkhdf",)

    def __init__(self, layout: Layout, row: int, threshold: Threshold) -> None:
        self._layout, self._space, self._row, self._threshold = layout, layout.space, row, threshold
        self.least_bytes = series_bytes(layout, _NAMES, 1)

    def start(self, folder: Path, state: np.ndarray) -> None:
        self.resume(folder, state, {}, {})

    def resume(self, folder: Path, state: np.ndarray, memory: Memory, nodal: Nodal) -> None:
        self._path = folder / self.files[0]
        self._beats = self._threshold.beats(state[self._row], nodal.get("times"), nodal.get("more"))

    def observe(self, step: Step) -> None:
        for nodes, own in step.pieces():
            self._beats.update(own, own.state[self._row], partial(own.levels, self._row), nodes)

    def save(self) -> tuple[Memory, Nodal]:
        beats, space = self._beats, self._space
        beats.extend(max(1, space.comm.allreduce(len(beats.times), op=MPI.MAX)))
        times = without_ripples(beats.times)
        waves = wave_numbers(space, times)
        count = 1 + space.comm.allreduce(int(waves.max(initial=0)), op=MPI.MAX)
        # On the solver's own nodes: a map has gaps and jumps, and must not be interpolated.
        series = Series(self._layout, self._path, space.element.points, _NAMES, count)
        series.create()
        for wave in range(count):
            beat, node = np.nonzero(waves == wave)
            rise, fall = frame = np.full((2, space.size), np.nan)
            frame[:, node] = times[beat, :, node].T
            series.append(wave, [rise, fall, fall - rise, self._velocity(rise)])
        series.publish()
        return {}, {"times": beats.times} | ({"more": beats.memory} if len(beats.memory) else {})

    def _velocity(self, activation: np.ndarray) -> np.ndarray:
        """1/|grad T| at each node, from the mean over the cells that the wave has crossed."""
        space, domain = self._space, self._space.domain
        nodes = space.element.points
        gradients = shapes.basis_gradients(space.element, nodes)
        total, count = np.zeros((2, space.size))
        for cells in domain.chunks(len(nodes)):
            dofs = space.dofs[cells].T.astype(np.intp, order="C")
            inverse = inverses(domain.jacobians(domain.centre if domain.affine else nodes, cells)).T
            times = activation.take(dofs)
            slopes = gradients @ (times - times[:1])  # (axes, nodes, cells)
            slowness = np.sqrt(sum(sum(map(np.multiply, slopes, row)) ** 2 for row in inverse))
            known = np.isfinite(slowness)
            np.add.at(total, dofs[known], slowness[known])
            np.add.at(count, dofs[known], 1.0)
        total, count = space.halo.combine(total), space.halo.combine(count)
        return np.divide(count, total, out=np.full(space.size, np.nan), where=total > 0)
