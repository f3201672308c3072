"""The choices of an earlier run, which hold for one that goes on from it."""

from pathlib import Path
from typing import Any

import numpy as np

from ..case.schema import DEFAULT_ACCURACY, Case, gives
from ..errors import InputError, warn
from .record import flattened, read_record

_UNRECORDED = {"space.reaction": "quadrature"}  # by the earliest records
_FIXED_DEFAULTS = _UNRECORDED | {"time.tolerance": 1e-4, "time.reaction": "explicit"}


def stored_choices(case: Case, folder: Path, *, restart: bool) -> dict[str, Any]:
    """Values for the case's open keys. A restart takes all that still apply."""
    try:
        record = read_record(folder)
    except InputError:
        return {}  # the checkpoint's own checks will name what differs
    stored = _UNRECORDED | dict(flattened(record["case"]))
    if not record.get("plan"):
        stored.setdefault("solver.tolerance", _solver_default(stored))
    same_box = np.size(stored.get("mesh.box", [])) == np.array(case.mesh.box or []).size
    keys = ["space.degree", *(("mesh.cells", "mesh.cell_type") if same_box else ())]
    keys += ["mesh.grid", "mesh.cuts"] if stored.get("mesh.box") == case.mesh.box else []
    if restart:
        keys.append("space.collocation")
        if _has_same_scheme(case, stored):
            chosen = record["plan"]["chosen"] if record.get("plan") else _chosen_unplanned(stored)
            keys += [key for key in chosen if not key.startswith("mesh")]
    return {key: stored[key] for key in keys if key in stored}


def stored_speeds(case: Case, folder: Path) -> list[dict[str, Any]]:
    """The diffusions that were matched. They are part of the tissue, whatever the new steps."""
    try:
        record = read_record(folder)
    except InputError:
        return []
    now, then = case.time.model_dump(), record["case"]["time"]
    changed = [key for key in ("method", "order", "step", "tolerance") if now[key] != then.get(key)]
    if record.get("speed") and changed:
        warn(
            f"time.{changed[0]} has changed, but the diffusion stays as it was matched for the "
            "earlier steps. So the speeds may shift. To match them anew, go on with initial.run."
        )
    return record.get("speed", [])


def _has_same_scheme(case: Case, stored: dict[str, Any]) -> bool:
    """If not, the user has asked for other steps or another accuracy, which are planned anew."""
    return (
        stored.get("accuracy", DEFAULT_ACCURACY) == case.accuracy
        and stored["time.method"] == case.time.method
        and ("time.tolerance" in stored) == (case.time.tolerance is not None)
        and stored.get("time.damping") == case.time.damping
        and (stored["time.reaction"] == case.time.reaction or not gives(case.time, "reaction"))
        and (stored["space.reaction"] == case.space.reaction or not gives(case.space, "reaction"))
    )


def _chosen_unplanned(stored: dict[str, Any]) -> list[str]:
    """A record without a plan does not say what was given. These had fixed defaults."""
    defaults = _FIXED_DEFAULTS | {"solver.tolerance": _solver_default(stored)}
    return [key for key, value in defaults.items() if stored.get(key) == value]


def _solver_default(stored: dict[str, Any]) -> float:
    return 1e-3 if "time.tolerance" in stored else 1e-6
