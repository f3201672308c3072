"""Telling an unstable scheme from a solution that grows, and saying why a run blew up."""

from typing import Any

import numpy as np

from ..case.bounds import bounds_in
from ..case.schema import Case
from ..errors import BlowUpError
from ..formulas.symbolic import T
from ..solvers.krylov import LARGEST
from ..system.fields import Field
from ..system.system import System
from .history import History

_BLOW_UP = 1e9  # times a field's size when it last grew smoothly
_ROUGH = 0.999  # second difference over peak: below 1 for steady growth, above for a sawtooth


class Growth:
    """Fixed steps have no error to watch. A field may grow at will, but not in a sawtooth."""

    def __init__(self, system: System, memory: dict[str, Any]) -> None:
        self._system, self._memory = system, memory

    def check(self, history: History) -> None:
        if self._system.typical is not None:
            return self._check_cells(history, self._system.typical)
        memory, peaks = self._memory, self._system.peaks(history[0])
        if not peaks.max() < LARGEST:
            raise BlowUpError
        if "trusted" not in memory:
            memory.update(trusted=peaks.tolist(), seen=peaks.tolist(), rough=[False] * len(peaks))
        grown = np.flatnonzero(peaks > 2 * np.array(memory["seen"]))
        if len(grown) == 0 or len(history) < 2:
            return
        # With two levels, a sawtooth shows as a change that exceeds the peak.
        earlier = [0, 2, -1] if len(history) > 2 else [0, 1]
        bends = history.distances(earlier, history[0]).largest
        for row in grown:
            is_rough = bool(bends[row] > _ROUGH * peaks[row])
            if not (is_rough and memory["rough"][row]):  # a single jump is a switch, not a sawtooth
                memory["trusted"][row] = peaks[row]
            elif peaks[row] > _BLOW_UP * memory["trusted"][row]:
                raise BlowUpError
            memory["seen"][row], memory["rough"][row] = peaks[row], is_rough

    def _check_cells(self, history: History, typical: np.ndarray) -> None:
        """A cell model's sizes are known, and its corrector has measured most of its states."""
        system = self._system
        rows, sizes = (
            [f.row for f in system.fields if f.has_mass],
            system.kinetics.errors.copy(),
        )
        sizes[rows] = history.distances_of(rows, (), history[0])
        if (system.combiner.largest(sizes) > _BLOW_UP * np.maximum(typical, 1)).any():
            raise BlowUpError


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
    lowest, highest, change = system.combiner.extents(history[0], history[len(history) - 1])
    peaks = np.maximum(highest, -lowest)
    field = system.fields[int(np.argmax(change / np.where(peaks > 0, peaks, 1)))]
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


def _barrier(case: Case, system: System, field: Field, sign: int) -> float | None:
    """A value that the maximum principle keeps the field from passing, if we can show one."""
    equations = system.equations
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
        push = bounds_in(equations, field.rate, box, others | {field.symbol: (barrier, barrier)})
        if np.isfinite(barrier) and sign * push[sign > 0] <= 0:
            return barrier
    return None
