"""steps.csv: the size and order of every step."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..stepping.step import Step
from ..storage.tables import Table, check_table, row_text
from .observer import Memory, Nodal, Observer


class StepLog(Observer):
    files = ("steps.csv",)

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def start(self, folder: Path, state: np.ndarray) -> None:
        self.resume(folder, state, {"size": None}, {})

    def check(self, folder: Path, memory: Memory) -> None:
        check_table(self._comm, folder / self.files[0], memory["size"])

    def resume(self, folder: Path, state: np.ndarray, memory: Memory, nodal: Nodal) -> None:
        columns = ("t", "step", "order")
        self._table = Table(self._comm, folder / self.files[0], columns, memory["size"])

    def observe(self, step: Step) -> None:
        self._table.add(row_text((step.t, step.size, step.order)))

    def flush(self) -> None:
        self._table.flush()

    def save(self) -> tuple[Memory, Nodal]:
        return {"size": self._table.save()}, {}
