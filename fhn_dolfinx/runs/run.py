"""A run from its start to its end: when it measures, writes and stops."""

import contextlib
import os
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..case.loading import CaseSource
from ..errors import InputError, RunError, located, noting_warnings, warn
from ..observers.errors import Errors
from ..observers.observer import Schedule
from ..observers.progress import Progress
from ..observers.selection import observers_of, output_points
from ..parallel import on_root
from ..planning.finer import Choices
from ..problem import Problem, communicator, shared_case
from ..process.printing import print_line
from ..process.signals import catching_stop_signals
from ..storage.checkpoints import CHECKPOINT, Checkpoint
from ..storage.folder import Folder
from ..storage.layout import Layout
from ..storage.record import RECORD, write_record
from .record import record_of
from .restarts import Restarts
from .verification import Interrupted, Verdict, Verification, assessment, verdict_in, warning_of

_FLUSH_SECONDS = 0.25
_CHECKPOINT_SECONDS = 300
_PICTURES = ("final.png", "report.html")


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
            self._given = self._case = shared_case(self._comm, case)
        self._mesh, self._restart = mesh, restart
        self.path = Path("results", Path(self._case.origin).stem) if out is None else Path(out)
        self._folder = Folder(self.path, may_replace=overwrite or restart)
        self._earlier: dict[str, float] = {}
        self._signalled = self.stopped_by = 0
        self._verdict: Verdict | None = None
        self.import_seconds = 0.0

    def prepare(self, choices: Choices | None = None) -> Problem:
        """Check all that can be checked, and write nothing."""
        continued = self.path if self._has_checkpoint() else None
        self.problem = problem = Problem(
            self._given, self._mesh, self._comm, continued=continued, choices=choices
        )
        self._case, self._driver, self._clock = problem.case, problem.driver, problem.clock
        self._clock.seconds["setup"] += self.import_seconds
        self._layout = Layout(problem.space)
        with located(self._case.origin), self._clock("output"):
            self._points, self._point_names = output_points(self._case, problem.tissue)
            self._errors = Errors(problem.space, problem.tissue)
            self._observers = observers_of(
                self._case, self._layout, problem.tissue, self._points, problem.plan
            )
            self._observers["errors"] = self._errors
        self._files = [RECORD, CHECKPOINT, *(_PICTURES if self._case.output.pictures else ())]
        self._files += [name for observer in self._observers.values() for name in observer.files]
        return problem

    def least_bytes(self) -> list[int]:
        """Of the checkpoint, and of each observer's files."""
        history = self._driver.history
        checkpoint = 8 * (history.capacity + 1) * len(history[0]) * self._layout.size
        return [checkpoint, *(observer.least_bytes for observer in self._observers.values())]

    def check_room(self) -> None:
        on_root(self._comm, lambda: self._folder.check_room(self.least_bytes()))

    def _has_checkpoint(self) -> bool:
        return self._restart and on_root(self._comm, (self.path / CHECKPOINT).exists)

    def execute(self, *, show_progress: bool) -> dict[str, Any]:
        """Returns the last record."""
        with noting_warnings(self._warnings):
            return self._execute(show_progress and self._comm.rank == 0)

    def _execute(self, is_shown: bool) -> dict[str, Any]:
        try:
            on_root(self._comm, self._folder.check)
            of_case = len(self._warnings)
            self.prepare()
            for line in self.problem.space.domain.sources.lines():
                if is_shown:
                    print_line(line)
            with catching_stop_signals(self._note_signal):
                self._verdict = self._solve_and_verify(is_shown)
                if self._verdict and self._verdict.choices:
                    del self._warnings[of_case:]
                    self._solve_again(self._verdict.choices, is_shown)
                self._warn_of_error()
                record = self._write_record(self._status())
            if self._case.output.pictures and not self.stopped_by:
                with self._clock("pictures"):
                    on_root(self._comm, self._draw)
                record = self._write_record("finished")
        finally:
            self._folder.release()
        return record

    def _solve_and_verify(self, is_shown: bool) -> Verdict | None:
        problem, is_continued = self.problem, self._has_checkpoint()
        with self._clock("verification"):
            verification = Verification(
                self._given, problem, self._points, self._should_stop, is_continued=is_continued
            )
        problem.may_warn = lambda: not verification.may_follow()
        self._solve(is_shown, verification)
        if self.stopped_by:
            return None
        if not verification.may_follow():
            return verdict_in(self._restarts.finished, self._case.accuracy)
        if is_shown:
            print_line("Measuring the error by a finer run")
        try:
            with self._clock("verification"):
                return verification.verdict()
        except (InputError, RunError) as error:
            warn(f"the error is not known, because the finer run of `verify` failed: {error}")
        except Interrupted:
            warn(
                "the error was not measured: a signal stopped the finer run. The results are whole."
            )
        return None

    def _solve_again(self, choices: Choices, is_shown: bool) -> None:
        """In place of the first results. All the work so far counts as verification."""
        if is_shown:
            print_line("A finer run showed the error to be too large. Solving again, more finely")
        self._earlier = {key: self._seconds()["wall"] for key in ("verification", "wall")}
        self._restart, self.import_seconds, verdict = False, 0.0, self._verdict
        self._folder.allow_replacing()
        self._verdict = None
        self.prepare(choices)
        self.problem.may_warn = lambda: False
        self._solve(is_shown, None)
        self._verdict = None if self.stopped_by else verdict

    def _warn_of_error(self) -> None:
        """A measurement overrules the estimate from the steepness."""
        verdict, problem = self._verdict, self.problem
        if verdict is None:
            problem.warn_if_unresolved()
        elif verdict.error > problem.plan.limit or (self._case.verify and not verdict.holds):
            problem.warn_if_unresolved()
            warn(warning_of(problem, verdict))

    def _solve(self, is_shown: bool, verification: Verification | None) -> None:
        with self._clock("output"):
            self._restarts = Restarts(
                self.path,
                self.problem,
                self._layout,
                self._observers,
                self._points,
                self._point_names,
            )
            if checkpoint := self._open_folder():  # If this fails, the record stays as it is.
                self._restarts.resume(checkpoint)
                self._earlier = checkpoint.note["seconds"]
            try:
                if checkpoint is None:
                    self._begin()
                self._flush("running")
                self._advance(is_shown, verification)
                self._flush(self._status())
            except (InputError, RunError) as error:
                self.problem.warn_if_unresolved()
                with contextlib.suppress(RunError):  # the disk may be what failed
                    self._write_record("failed", error=str(error))
                raise

    def _status(self) -> str:
        return "stopped" if self.stopped_by and self._driver.t < self._case.time.end else "finished"

    def _should_stop(self) -> bool:
        self.stopped_by = self._comm.allreduce(self._signalled, op=MPI.MAX)
        return bool(self.stopped_by)

    def _note_signal(self, number: int) -> None:
        self._signalled = number

    def _open_folder(self) -> Checkpoint | None:
        if not (continues := self._has_checkpoint()):
            self.check_room()
        on_root(self._comm, lambda: self._folder.claim(self._files))
        if not continues:
            if self._restart:
                self._restarts.check_fresh_start()
            on_root(self._comm, lambda: self._folder.clear(first=CHECKPOINT))
            return None
        checkpoint = self._restarts.open()
        self._files = sorted({*self._files, *on_root(self._comm, self._folder.own_files)})
        return checkpoint

    def _begin(self) -> None:
        self._write_record("running")
        for observer in self._observers.values():
            observer.start(self.path, self._driver.history[0])

    def _advance(self, is_shown: bool, verification: Verification | None) -> None:
        driver, every, end = self._driver, self._case.output.checkpoint_every, self._case.time.end
        progress = Progress(driver.t, end) if is_shown else None
        schedule = Schedule(every or 2 * end)
        schedule.count = int(driver.t / (every or 2 * end) + 1e-9)
        flushed = saved = time.monotonic()
        orders, scheduled = np.zeros(3, int), False
        try:
            for step in self.problem.steps():
                for observer in self._observers.values():
                    observer.observe(step)
                if verification:
                    with self._clock("verification"):
                        verification.observe(step)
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
        self._restarts.save(self._seconds())

    def _seconds(self) -> dict[str, float]:
        seconds = self._clock.totals()
        seconds["wall"] = sum(seconds.values())
        seconds["stepping"] = seconds.get("stepping", 0.0) + seconds.get("planning", 0.0)
        activities = ("setup", "stepping", "planning", "output", "verification", "pictures", "wall")
        return {key: seconds.get(key, 0.0) + self._earlier.get(key, 0.0) for key in activities}

    def _flush(self, status: str, **more: Any) -> dict[str, Any]:
        for observer in self._observers.values():
            observer.flush()
        return self._write_record(status, **more)

    def _write_record(self, status: str, **more: Any) -> dict[str, Any]:
        outcome = {"status": status, **more, "errors": self._errors.largest}
        outcome |= {"seconds": self._seconds(), "files": self._files, "names": self._point_names}
        outcome["checkpoint_time"] = self._restarts.saved_at
        outcome |= assessment(self.problem, self._verdict)
        record = record_of(self.problem, outcome, self._warnings, self._points["electrodes"])
        on_root(self._comm, lambda: self._store(record))
        return record

    def _store(self, record: dict[str, Any]) -> None:
        plotted = [name for name in self._folder.plotted() if name not in self._files]
        write_record(self.path, record | {"files": self._files + plotted})

    def _draw(self) -> None:
        from ..report.making import summarise  # Only rank 0 needs it.

        summarise(self.path)
