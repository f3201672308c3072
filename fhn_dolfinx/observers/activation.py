"""activations.csv: each beat's activation and recovery at the probes."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..parallel import on_root
from ..stepping.step import Step
from ..storage.files import replace_file
from ..storage.tables import row_text
from .beats import Beats, Threshold
from .observer import Memory, Nodal, Observer
from .probes import PointValues


def update_at_probes(beats: Beats, probes: PointValues, row: int, step: Step) -> None:
    def levels(chosen: np.ndarray) -> np.ndarray:
        return probes.from_nodes(step.levels(row, probes.nodes[chosen]), chosen)

    beats.update(step, probes.from_nodes(step.state_at(step.t, [row], probes.nodes)[0]), levels)


class Activations(Observer):
    files = ("activations.csv",)

    def __init__(self, comm: MPI.Comm, probes: PointValues, row: int, threshold: Threshold) -> None:
        self._comm, self._probes, self._row, self._threshold = comm, probes, row, threshold

    def start(self, folder: Path, state: np.ndarray) -> None:
        self.resume(folder, state, {"times": []}, {})

    def resume(self, folder: Path, state: np.ndarray, memory: Memory, nodal: Nodal) -> None:
        probes, self._path = self._probes, folder / self.files[0]
        times = np.array(memory["times"], float).reshape(-1, 2, len(probes.points))
        more = np.array(memory["more"])[:, probes.indices] if memory.get("more") else None
        values = probes.own(state[self._row])
        self._beats = self._threshold.beats(values, times[..., probes.indices], more)
        self.save()

    def observe(self, step: Step) -> None:
        update_at_probes(self._beats, self._probes, self._row, step)

    def save(self) -> tuple[Memory, Nodal]:
        self._beats.extend(self._comm.allreduce(len(self._beats.times), op=MPI.MAX))
        times = self._probes.collect(self._beats.times)
        listed = np.where(np.isnan(times), np.array(None), times)
        rows = (
            row_text((probe, beat, *listed[beat, :, probe]))
            for probe, beat in np.argwhere(np.isfinite(times[:, 0].T)).tolist()
        )
        header = "probe,beat,activation,recovery\n"
        on_root(self._comm, lambda: replace_file(self._path, header + "".join(rows)))
        return {
            "times": listed.tolist(),
            "more": self._probes.collect(self._beats.memory).tolist(),
        }, {}
