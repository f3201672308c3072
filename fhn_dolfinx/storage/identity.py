"""What a checkpoint records of its case, so that a restart can tell whether it has changed."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..case.schema import Case
from ..errors import InputError
from ..model.definition import Keys
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from .record import flattened

LABELS = "the fingerprint of the mesh's tags and fibres"
_MOST_DIFFERENCES = 8  # that a refusal names
_FREE_KEYS = ("time", "solver", "accuracy", "verify", "output.pictures", "output.checkpoint_every")


def space_identity(space: Discretisation) -> dict[str, Any]:
    """What nodal values need in order to mean the same."""
    domain = space.domain
    return {
        "the number of cells in the mesh": domain.global_cells,
        "the fingerprint of the mesh": domain.fingerprint(domain.node_coordinates()),
        "space.degree": space.degree,
        "mesh.weld": domain.sources.is_welded or None,
    }


def identity_of(
    case: Case, space: Discretisation, tissue: Tissue, points: dict[str, np.ndarray]
) -> dict[str, Any]:
    """What a restart must leave as it is. Files may move: their content is compared."""
    tables, fibres = case.as_record(), case.mesh.fibres
    measured = ("every", "fields", "probe_every", "activation", "repolarisation", "tips")
    output = {key: tables["output"].get(key) for key in measured}
    for key in ("file", *Keys._fields):
        tables["model"].pop(key, None)
    return {
        **space_identity(space),
        LABELS: space.domain.labels_fingerprint(),
        "the fingerprint of model.file": case.kinetics.fingerprint,
        "the fingerprint of data": tissue.fingerprints(space.rule.points),
        "mesh.periodic": sorted(case.mesh.periodic or ()) or None,
        "mesh.fibres": fibres if isinstance(fibres, list) else None,
        "space": {key: value for key, value in tables["space"].items() if key != "degree"},
        "the order of the fields": list(case.fields),
        **{key: tables[key] for key in ("model", "fields", "boundary", "region", "stimulus")},
        "output": output | {key: values.tolist() for key, values in points.items()},
    }


def keys_at_default(case: Case) -> set[str]:
    changed = dict(flattened(case.model_dump(exclude_defaults=True)))
    return dict(flattened(case.as_record())).keys() - changed.keys()


def unchangeable_keys(tables: dict[str, Any], chosen: Collection[str]) -> dict[str, Any]:
    """Of a recorded case: what its author gave, and a restart may not change."""
    free = {*_FREE_KEYS, *chosen, *(("mesh.grid", "mesh.cuts") if "mesh.cells" in chosen else ())}
    return {
        key: value
        for key, value in flattened(json.loads(json.dumps(tables)))
        if not any(f"{key}.".startswith((f"{name}.", f"{name}[")) for name in free)
    }


def differences_of(
    now: dict[str, Any], then: dict[str, Any], at_default: Collection[str]
) -> list[str]:
    return [
        f"{key} is {_short(now.get(key))}, and was {_short(then.get(key))}"
        for key in now | then
        if now.get(key) != then.get(key) and (key in then or key not in at_default)
        if key != "space.reaction"  # it may change with the scheme
    ]


def _short(value: Any) -> str:
    text = "unset" if value is None else json.dumps(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def changed_case(folder: Path, differences: list[str]) -> InputError:
    return InputError(
        f"{folder}: cannot restart, because the case has changed: "
        f"{'; '.join(differences[:_MOST_DIFFERENCES])}. Undo that, or begin again with --overwrite."
    )
