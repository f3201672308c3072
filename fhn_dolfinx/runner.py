"""A run: a simulation with its observers, its result folder and its checkpoints."""

import contextlib
import os
import platform
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from . import __version__
from .case.loading import CaseSource
from .errors import InputError, RunError, located, noting_warnings
from .observers.errors import Errors
from .observers.observer import Schedule
from .observers.progress import Progress
from .observers.selection import observers_of, output_points
from .parallel import on_root
from .problem import Problem, communicator, shared_case
from .process.printing import print_line
from .process.signals import catching_stop_signals
from .simulation import State, called_from_python, state_of
from .storage.checkpoints import CHECKPOINT, Checkpoint, write_checkpoint
from .storage.folder import Folder
from .storage.identity import identity_of, keys_at_default
from .storage.layout import Layout
from .storage.record import RECORD, write_record

_FLUSH_SECONDS = 0.25
_CHECKPOINT_SECONDS = 300
_MOST_RECORDED = 1000  # places of electrodes
_PICTURES = ("final.png", "report.html")


@dataclass(frozen=True)
class Result:
    """What `run.json` says of a run, with its folder and its last state."""

    folder: Path
    status: str
    time: float
    steps: int
    unknowns: int
    errors: dict[str, float]
    seconds: dict[str, float]
    state: State

    def _repr_html_(self) -> str | None:
        """For Jupyter. Without the folder, it shows the plain text."""
        from .report.making import for_notebook  # Matplotlib is slow to load

        with contextlib.suppress(InputError):
            return for_notebook(self.folder)
        return None


def run(
    case: CaseSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    restart: bool = False,
    mesh: dolfinx.mesh.Mesh | None = None,
    comm: MPI.Comm | None = None,
    progress: bool = True,
) -> Result:
    """Run a case and write its results to `out`, as the command does.

    A stop signal takes its usual effect once the checkpoint is written.
    """
    with called_from_python(communicator(mesh, comm)):
        job = Run(case, out, overwrite=overwrite, restart=restart, mesh=mesh, comm=comm)
        result = job.execute(show_progress=progress)
    if job.stopped_by:
        signal.raise_signal(job.stopped_by)
    return result


class Run:
    def __init__(
        self,
        case: CaseSource,
        out: str | os.PathLike[str] | None,
        *,
        overwrite: bool = False,
        restart: bool = False,
        mesh: dolfinx.mesh.Mesh | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        if overwrite and restart:
            raise InputError("--overwrite and --restart exclude each other. Keep one.")
        self._comm = communicator(mesh, comm)
        self._warnings: list[str] = []
        with noting_warnings(self._warnings):
            self._case = shared_case(self._comm, case)
        self._mesh, self._restart = mesh, restart
        self._path = Path("results", Path(self._case.origin).stem) if out is None else Path(out)
        self._folder = Folder(self._path, may_replace=overwrite or restart)
        self._earlier: dict[str, float] = {}
        self._signalled = self.stopped_by = 0
        self.import_seconds = 0.0

    def prepare(self) -> Problem:
        """Check all that can be checked, and write nothing."""
        continued = self._path if self._has_checkpoint() else None
        self._problem = problem = Problem(self._case, self._mesh, self._comm, continued=continued)
        self._case, self._driver, self._clock = problem.case, problem.driver, problem.clock
        self._clock.seconds["setup"] += self.import_seconds
        self._layout = Layout(problem.space)
        with located(self._case.origin), self._clock("output"):
            self._points = output_points(self._case, problem.tissue)
            self._errors = Errors(problem.space, problem.tissue)
            self._observers = observers_of(
                self._case, self._layout, problem.tissue, self._points, problem.plan.upstroke_rate
            )
            self._observers["errors"] = self._errors
        self._files = [RECORD, CHECKPOINT, *(_PICTURES if self._case.output.pictures else ())]
        self._files += [name for observer in self._observers.values() for name in observer.files]
        return problem

    def least_bytes(self) -> list[int]:
        """Of the checkpoint, and of each observer's files."""
        states, fields, _ = self._driver.history.levels.shape
        checkpoint = 8 * states * fields * self._layout.size
        return [checkpoint, *(observer.least_bytes for observer in self._observers.values())]

    def check_room(self) -> None:
        on_root(self._comm, lambda: self._folder.check_room(self.least_bytes()))

    def _has_checkpoint(self) -> bool:
        return self._restart and on_root(self._comm, (self._path / CHECKPOINT).exists)

    def execute(self, *, show_progress: bool) -> Result:
        with noting_warnings(self._warnings):
            return self._execute(show_progress)

    def _execute(self, show_progress: bool) -> Result:
        try:
            on_root(self._comm, self._folder.check)
            self.prepare()
            for line in self._problem.space.domain.sources.lines():
                if show_progress and self._comm.rank == 0:
                    print_line(line)
            with catching_stop_signals(self._note_signal), self._clock("output"):
                self._identity = identity_of(
                    self._case, self._layout.space, self._problem.tissue, self._points
                )
                checkpoint = self._open_folder()
                try:
                    self._begin(checkpoint)
                    self._advance(show_progress and self._comm.rank == 0)
                except (InputError, RunError) as error:
                    with contextlib.suppress(RunError):  # the disk may be what failed
                        self._write_record("failed", error=str(error))
                    raise
                record = self._flush("stopped" if self.stopped_by else "finished")
            if self._case.output.pictures and not self.stopped_by:
                with self._clock("pictures"):
                    on_root(self._comm, self._draw)
                record = self._write_record("finished")
        finally:
            self._folder.release()
        state = state_of(self._problem)
        keys = ("status", "time", "steps", "unknowns", "errors", "seconds")
        return Result(self._path, **{key: record[key] for key in keys}, state=state)

    def _note_signal(self, number: int) -> None:
        self._signalled = number

    def _open_folder(self) -> Checkpoint | None:
        if not (continues := self._has_checkpoint()):
            self.check_room()
        on_root(self._comm, lambda: self._folder.claim(self._files))
        if not continues:
            on_root(self._comm, lambda: self._folder.clear(first=CHECKPOINT))
            return None
        checkpoint = Checkpoint(self._path, self._layout)
        if differences := checkpoint.differences(self._identity, keys_at_default(self._case)):
            raise InputError(
                f"{self._path}: cannot restart, because the case has changed: "
                f"{'; '.join(differences[:8])}. Undo that, or begin again with --overwrite."
            )
        if (t := checkpoint.note["driver"]["t"]) > self._case.time.end:
            raise InputError(f"time.end: the checkpoint is already at t = {t:g}. Give a later end.")
        self._files = sorted({*self._files, *on_root(self._comm, self._folder.own_files)})
        return checkpoint

    def _begin(self, checkpoint: Checkpoint | None) -> None:
        if checkpoint is None:
            self._write_record("running")
            for observer in self._observers.values():
                observer.start(self._path, self._driver.history[0])
        else:
            note, arrays = checkpoint.note, checkpoint.nodal("driver")
            same_scheme = note["time"] | {"end": 0} == self._case.as_dict()["time"] | {"end": 0}
            self._driver.restore(note["driver"], arrays, same_scheme=same_scheme)
            self._earlier = note["seconds"]
            self._problem.watch.memory |= note.get("resolution", {"t": self._driver.t})
            for name, observer in self._observers.items():
                memory = note["observers"][name]
                observer.resume(self._path, arrays["levels"][0], memory, checkpoint.nodal(name))
        self._flush("running")

    def _advance(self, show_progress: bool) -> None:
        driver, every, end = self._driver, self._case.output.checkpoint_every, self._case.time.end
        progress = Progress(driver.t, end) if show_progress else None
        schedule = Schedule(every or 2 * end)
        schedule.count = int(driver.t / (every or 2 * end) + 1e-9)
        flushed = saved = time.monotonic()
        orders, scheduled = np.zeros(3, int), False
        try:
            for step in self._problem.steps():
                for observer in self._observers.values():
                    observer.observe(step)
                scheduled |= bool(list(schedule.due(step)))
                if not step.is_newest or step.t == end:
                    continue
                now = time.monotonic()
                overdue = every is None and now - saved > _CHECKPOINT_SECONDS
                orders[:] = self._signalled, overdue, now - flushed > _FLUSH_SECONDS
                self._comm.Allreduce(MPI.IN_PLACE, orders, op=MPI.MAX)
                self.stopped_by, overdue, flush = orders.tolist()
                if self.stopped_by:
                    break
                if scheduled or overdue:
                    self._save()
                    scheduled, saved = False, time.monotonic()
                if flush:
                    self._flush("running")
                    flushed = time.monotonic()
                    if progress:
                        progress.show(driver.t, driver.steps)
            if progress:
                progress.show(driver.t, driver.steps)
        except RunError:
            with contextlib.suppress(RunError):
                self._flush("failed")
            raise
        finally:
            if progress:
                progress.close()
        self._save()
        for observer in () if self.stopped_by else self._observers.values():
            observer.finish(driver.t, driver.history[0])

    def _save(self) -> None:
        nodal: dict[str, np.ndarray | list[np.ndarray]] = {
            f"driver/{key}": values for key, values in self._driver.arrays().items()
        }
        memories = {}
        for name, observer in self._observers.items():
            memories[name], arrays = observer.save()
            nodal |= {f"{name}/{key}": values for key, values in arrays.items()}
        note = {
            "identity": self._identity,
            "time": self._case.as_dict()["time"],
            "driver": self._driver.note(),
            "observers": memories,
            "resolution": self._problem.watch.memory,
            "seconds": self._seconds(),
        }
        write_checkpoint(self._path, self._layout, note, nodal)

    def _seconds(self) -> dict[str, float]:
        seconds = self._clock.totals()
        seconds["wall"] = sum(seconds.values())
        seconds["stepping"] = seconds.get("stepping", 0.0) + seconds.get("planning", 0.0)
        activities = ("setup", "stepping", "planning", "output", "pictures", "wall")
        return {key: seconds.get(key, 0.0) + self._earlier.get(key, 0.0) for key in activities}

    def _flush(self, status: str, **more: Any) -> dict[str, Any]:
        for observer in self._observers.values():
            observer.flush()
        return self._write_record(status, **more)

    def _write_record(self, status: str, **more: Any) -> dict[str, Any]:
        space, system = self._layout.space, self._problem.system
        plan, watch, sources = self._problem.plan, self._problem.watch, space.domain.sources
        kinetics = self._case.kinetics
        record = {
            "name": Path(self._case.origin).stem,
            "status": status,
            **more,
            "time": self._driver.t,
            "steps": self._driver.steps,
            "rejected_steps": self._driver.controller.rejected,
            "windows": self._driver.controller.summary(),
            "unknowns": space.global_size * len(self._case.fields),
            "ranks": self._comm.size,
            "errors": self._errors.largest,
            "plan": plan.as_dict(),
            "resolution": watch.summary(),
            "mesh": {"tags_from": sources.tags, "fibres_from": sources.fibres},
            "warnings": list(dict.fromkeys(filter(None, [*self._warnings, watch.warning]))),
            "seconds": self._seconds(),
            "solver": {"backend": system.settings.backend, **system.convergence._asdict()},
            "versions": {
                "fhn_dolfinx": __version__,
                "dolfinx": dolfinx.__version__,
                "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
                "numpy": np.__version__,
                "python": platform.python_version(),
            },
            "model": {
                **kinetics.reading,
                "units": kinetics.units,
                "time_unit": kinetics.time_unit,
            },
            "electrodes": self._points["electrodes"][:_MOST_RECORDED].tolist(),
            "files": self._files,
            "case": self._case.as_record(),
        }
        on_root(self._comm, lambda: self._store(record))
        return record

    def _store(self, record: dict[str, Any]) -> None:
        plotted = [name for name in self._folder.plotted() if name not in self._files]
        write_record(self._path, record | {"files": self._files + plotted})

    def _draw(self) -> None:
        from .report.making import summarise  # Matplotlib is slow to load

        summarise(self._path)
