"""The observers that a case's `[output]` table asks for."""

import functools

import numpy as np

from ..case.points import load_named_points
from ..case.rules import main_field, saved_fields
from ..case.schema import Case
from ..parallel import on_root
from ..planning.plan import Plan
from ..space.tissue import Tissue
from ..storage.layout import Layout
from .activation import Activations
from .beats import Threshold
from .ecg import Ecg
from .fields import Fields
from .filaments import Filaments
from .maps import Maps
from .observer import Observer
from .probes import Probes, place_probes
from .steps import StepLog
from .tips import Tips

DEFAULT_FRAMES = 50


def output_points(case: Case, tissue: Tissue) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """The probes and the electrodes, and their names."""
    domain = tissue.domain
    points, names = {}, {}
    for key in ("probes", "electrodes"):
        arguments = getattr(case.output, key), f"output.{key}", domain.ambient_dimension
        load = functools.partial(load_named_points, *arguments)
        points[key], names[key] = on_root(domain.comm, load)
    return points, names


def threshold_of(case: Case, plan: Plan) -> Threshold | None:
    level, share = case.output.activation, case.output.repolarisation
    return (
        None if level is None else Threshold(level, share, plan.upstroke_rate, plan.starts_at_rest)
    )


def observers_of(
    case: Case, layout: Layout, tissue: Tissue, points: dict[str, np.ndarray], plan: Plan
) -> dict[str, Observer]:
    """By the names under which checkpoints store them."""
    space, output, names = layout.space, case.output, list(case.fields)
    every, field = output.every or case.time.end / DEFAULT_FRAMES, main_field(case)
    saved = {name: names.index(name) for name in saved_fields(case)}
    observers: dict[str, Observer] = {
        "fields": Fields(layout, tissue, saved, every, case.time.end),
        "steps": StepLog(space.comm),
    }
    row, threshold = names.index(field), threshold_of(case, plan)
    if len(points["probes"]):
        probes = place_probes(space, points["probes"])
        observers["probes"] = Probes(space, probes, saved, output.probe_every)
        if threshold is not None:
            observers["activations"] = Activations(space.comm, probes, row, threshold)
    if threshold is not None:
        observers["maps"] = Maps(layout, row, threshold)
    if output.tips:
        kind = Filaments if space.domain.dimension == 3 else Tips
        observers["tips"] = kind(space, names, output.tips, every)
    if len(points["electrodes"]):
        observers["ecg"] = Ecg(
            space, tissue, field, points["electrodes"], output.probe_every, case.boundary
        )
    return observers
