"""What `run.json` says of a run."""

import platform
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from .. import __version__
from ..problem import Problem

_MOST_ELECTRODES = 1000  # whose places are recorded


def record_of(
    problem: Problem, outcome: dict[str, Any], warnings: list[str], electrodes: np.ndarray
) -> dict[str, Any]:
    """`outcome` has the status, and the other keys that only the run knows."""
    case, driver, watch = problem.case, problem.driver, problem.watch
    model, sources = case.kinetics, problem.space.domain.sources
    return {
        "name": Path(case.origin).stem,
        **outcome,
        "time": driver.t,
        "steps": driver.steps,
        "rejected_steps": driver.controller.rejected,
        "windows": driver.controller.summary(),
        "unknowns": problem.space.global_size * len(case.fields),
        "ranks": problem.comm.size,
        "plan": problem.plan.as_dict(),
        **({"speed": problem.plan.speeds} if problem.plan.speeds else {}),
        "resolution": watch.summary(),
        "mesh": {"tags_from": sources.tags, "fibres_from": sources.fibres},
        "warnings": list(warnings),
        "solver": {"backend": problem.settings.backend, **problem.system.convergence._asdict()},
        "versions": {
            "fhn_dolfinx": __version__,
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "model": {**model.reading, "units": model.units, "time_unit": model.time_unit},
        "electrodes": electrodes[:_MOST_ELECTRODES].tolist(),
        "case": case.as_record(),
    }
