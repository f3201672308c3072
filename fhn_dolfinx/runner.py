"""Running a case from Python, as the command does."""

import contextlib
import os
import signal
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import dolfinx

from .case.loading import CaseSource
from .errors import InputError
from .problem import communicator
from .runs.run import Run
from .simulation import State, called_from_python, state_of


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
        from .report.making import for_notebook  # Few scripts need it.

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
        record = job.execute(show_progress=progress)
        keys = ("status", "time", "steps", "unknowns", "errors", "seconds")
        result = Result(job.path, **{key: record[key] for key in keys}, state=state_of(job.problem))
    if job.stopped_by:
        signal.raise_signal(job.stopped_by)
    return result
