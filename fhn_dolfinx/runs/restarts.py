"""What a run puts into its checkpoint, and how it goes on from one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..observers.observer import Observer
from ..parallel import on_root
from ..problem import Problem
from ..storage.checkpoints import CHECKPOINT, Checkpoint, write_checkpoint
from ..storage.identity import (
    changed_case,
    differences_of,
    identity_of,
    keys_at_default,
    unchangeable_keys,
)
from ..storage.layout import Layout
from ..storage.record import RECORD, read_record


class Restarts:
    """All methods are collective."""

    def __init__(
        self,
        folder: Path,
        problem: Problem,
        layout: Layout,
        observers: Mapping[str, Observer],
        points: dict[str, np.ndarray],
        names: dict[str, list[str]],
    ) -> None:
        self._folder, self._problem, self._layout = folder, problem, layout
        self._observers = observers
        self._identity = identity_of(problem.case, problem.space, problem.tissue, points)
        self._identity["output"]["names"] = names
        #: The time of the folder's checkpoint, if it has one.
        self.saved_at: float | None = None
        #: The folder's record, if its run had already reached this case's end.
        self.finished: dict[str, Any] = {}
        # The checkpoint keeps a first state that came from another folder, which may then go.
        self._initial = {"initial/levels": [problem.state.copy()]} if problem.case.initial else {}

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
        write_checkpoint(self._folder, self._layout, note, nodal | self._initial)
        self.saved_at = problem.driver.t

    def _record(self) -> dict[str, Any] | None:
        folder = self._folder
        return on_root(
            self._problem.comm, lambda: read_record(folder) if (folder / RECORD).exists() else None
        )

    def check_fresh_start(self) -> None:
        """Without a checkpoint, a restart replaces only this case's run that had not saved yet."""
        if (record := self._record()) is None:
            return
        if record["status"] in ("finished", "stopped") or record.get("checkpoint_time") is not None:
            raise InputError(
                f"{self._folder / CHECKPOINT}: it is missing, and the folder holds results up to "
                f"t = {record['time']:g}. Restore it, or replace them with --overwrite."
            )
        case, chosen = self._problem.case, self._problem.plan.chosen
        now = unchangeable_keys(case.as_record(), chosen)
        then = unchangeable_keys(record["case"], (record.get("plan") or {}).get("chosen", chosen))
        if differences := differences_of(now, then, keys_at_default(case)):
            raise changed_case(self._folder, differences)

    def open(self) -> Checkpoint:
        """The folder's checkpoint, if the case and the files can go on from it. Changes nothing."""
        case = self._problem.case
        checkpoint = self._problem.checkpoint or Checkpoint(self._folder, self._layout)
        # Points that had no names may get some.
        may_be_new = {*keys_at_default(case), "output.names.probes", "output.names.electrodes"}
        if differences := checkpoint.differences(self._identity, may_be_new):
            raise changed_case(self._folder, differences)
        t, record = checkpoint.note["driver"]["t"], self._record()
        if record and record["status"] == "finished":  # Its checkpoint may be an earlier copy.
            t = max(t, record["time"])
            self.finished = record if t == case.time.end else {}
        if t > case.time.end:
            raise InputError(f"time.end: the run is already at t = {t:g}. Give a later end.")
        for name, observer in self._observers.items():
            observer.check(self._folder, checkpoint.note["observers"][name])
        return checkpoint

    def resume(self, checkpoint: Checkpoint) -> None:
        problem, note, arrays = self._problem, checkpoint.note, checkpoint.nodal("driver")
        same_scheme = note["time"] | {"end": 0} == problem.case.as_dict()["time"] | {"end": 0}
        problem.driver.restore(note["driver"], arrays, same_scheme=same_scheme)
        self.saved_at = problem.driver.t
        if self._initial and not problem.case.verify:
            # Pass on only a first state that the checkpoint has. If it has none, the problem was
            # built on the checkpoint's last state, which must not be saved as the first.
            self._initial = {f"initial/{k}": [*x] for k, x in checkpoint.nodal("initial").items()}
        problem.watch.memory |= note.get("resolution", {"t": problem.driver.t})
        # The fields come first. They alone may need more room, and change nothing without it.
        for name, observer in self._observers.items():
            memory = note["observers"][name]
            observer.resume(self._folder, arrays["levels"][0], memory, checkpoint.nodal(name))
