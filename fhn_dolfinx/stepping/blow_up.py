"""Saying why a run blew up, and what to do about it."""

import numpy as np

from ..case.bounds import bounds_in
from ..case.schema import Case
from ..errors import LARGEST
from ..formulas.symbolic import T
from ..space.unknown import Unknown
from ..system.system import System
from .history import History


def remedy_for_fixed_steps(case: Case) -> str:
    time = case.time
    if time.method == "leapfrog":
        return 'leapfrog needs τ λ_max < 1: take shorter steps, or time.method = "stabilised".'
    if (case.solver.tolerance or 0) > 2.0 ** -((time.order or 2) + 1):
        # The predictor multiplies what a solve leaves over by up to 2^(order + 1).
        return "Tighten solver.tolerance, or shorten time.step."
    helps = time.reaction != "implicit" and not case.kinetics.is_cell
    implicit = ', set time.reaction = "implicit"' if helps else ""
    return f"Shorten time.step{implicit}, or remove it and let the solver choose the steps."


def cause_with_adaptive_steps(case: Case, system: System, history: History) -> str:
    """Their error is controlled: either the equations run away, or the mesh has misled them."""
    lowest, highest, change = system.norms.extents(history[0], history[len(history) - 1])
    peaks = np.maximum(highest, -lowest)
    field = system.unknowns[int(np.argmax(change / np.where(peaks > 0, peaks, 1)))]
    sign = 1 if highest[field.row] >= -lowest[field.row] else -1
    value = sign * peaks[field.row]
    if (barrier := _barrier(case, system, field, sign)) is None:
        return (
            f"{field.name} had reached {value:.3g}, and no step was short enough to go on. Either "
            "the kinetics run away from there, or a formula is not finite: check them and the "
            "sources. If the same happens on a finer mesh, the cause is in the equations."
        )
    return (
        f"{field.name} had reached {value:.3g}, but the equations cannot take it "
        f"{'above' if sign > 0 else 'below'} {barrier:.3g}. An overshoot on this mesh did, and the "
        "kinetics run away from there. Use cells of a low degree: set space.degree = 2 and "
        f"mesh.refine = {case.mesh.refine + 2}."
    )


def _barrier(case: Case, system: System, field: Unknown, sign: int) -> float | None:
    """A value that the maximum principle keeps the field from passing, if we can show one."""
    equations = system.context.equations
    driven = field.name in equations.source or any(s.field == field.name for s in case.stimulus)
    driven |= any(
        field.name in {*entry.value, *entry.flux, *entry.robin} for entry in case.boundary
    )
    if driven or case.initial or field.name not in equations.initial:
        return None
    box = system.space.domain.bounding_box
    level = float(bounds_in(equations, equations.initial[field.name], box, {T: (0, 0)})[sign > 0])
    # Whatever the other fields do.
    others = dict.fromkeys([T, *equations.fields.values()], (-LARGEST, LARGEST))
    for barrier in (level, 0.0) if sign * level < 0 else (level,):
        at_barrier = others | {equations.fields[field.name]: (barrier, barrier)}
        push = bounds_in(equations, equations.reaction[field.name], box, at_barrier)
        if np.isfinite(barrier) and sign * push[sign > 0] <= 0:
            return barrier
    return None
