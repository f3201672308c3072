"""What a run puts into its checkpoint, and how it goes on from one."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..observers.observer import Observer
from ..problem import Problem
from ..storage.checkpoints import Checkpoint, write_checkpoint
from ..storage.identity import identity_of, keys_at_default
from ..storage.layout import Layout

_MOST_DIFFERENCES = 8  # that a refusal names


class Restarts:
    """All methods are collective."""

    def __init__(
        self,
        folder: Path,
        problem: Problem,
        layout: Layout,
        observers: Mapping[str, Observer],
        points: dict[str, np.ndarray],
    ) -> None:
        self._folder, self._problem, self._layout = folder, problem, layout
        self._observers = observers
        self._identity = identity_of(problem.case, problem.space, problem.tissue, points)

    def save(self, seconds: dict[str, float]) -> None:
        problem, memories = self._problem, {}
        nodal = {f"driver/{key}": values for key, values in problem.driver.arrays().items()}
        for name, observer in self._observers.items():
            memories[name], arrays = observer.save()
            nodal |= {f"{name}/{key}": values for key, values in arrays.items()}
        note = {
            "identity": self._identity,
            "time": problem.case.as_dict()["time"],
            "driver": problem.driver.note(),
            "observers": memories,
            "resolution": problem.watch.memory,
            "seconds": seconds,
        }
        write_checkpoint(self._folder, self._layout, note, nodal)

    def open(self) -> Checkpoint:
        """The folder's checkpoint, if the case can go on from it."""
        case, checkpoint = self._problem.case, Checkpoint(self._folder, self._layout)
        if differences := checkpoint.differences(self._identity, keys_at_default(case)):
            raise InputError(
                f"{self._folder}: cannot restart, because the case has changed: "
                f"{'; '.join(differences[:_MOST_DIFFERENCES])}. Undo that, or begin again with "
                "--overwrite."
            )
        if (t := checkpoint.note["driver"]["t"]) > case.time.end:
            raise InputError(f"time.end: the checkpoint is already at t = {t:g}. Give a later end.")
        return checkpoint

    def resume(self, checkpoint: Checkpoint) -> None:
        problem, note, arrays = self._problem, checkpoint.note, checkpoint.nodal("driver")
        same_scheme = note["time"] | {"end": 0} == problem.case.as_dict()["time"] | {"end": 0}
        problem.driver.restore(note["driver"], arrays, same_scheme=same_scheme)
        problem.watch.memory |= note.get("resolution", {"t": problem.driver.t})
        for name, observer in self._observers.items():
            memory = note["observers"][name]
            observer.resume(self._folder, arrays["levels"][0], memory, checkpoint.nodal(name))
