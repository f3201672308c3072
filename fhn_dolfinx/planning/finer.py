"""The settings of a run that checks another: it is finer in space and in time. And its cost."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..case.schema import Case, gives
from ..geometry.shapes import DIMENSION, SIMPLICES
from .resolution import HIGHEST_DEGREE

type Choices = dict[str, Any]  # by dotted keys

# A box gets so many times the cells along each axis, up to degree 2 and beyond. That leaves at most
# a quarter of a smooth error. Neither is a simple fraction, so that the cells end elsewhere.
_CELLS_AT_LOW_DEGREE, _CELLS = 2.1, 1.55
_TIGHTER = 10  # A tolerance is divided by this. At order 5 that takes 1.5 times the steps.
_MORE_ADAPTIVE_STEPS, _LEAST_TOLERANCE = 1.5, 1e-13
# The seconds of a step on one core, by backend: whatever its size, and for each field at a node.
# The solve counts as two fields, and as five on simplices. They are rough fits to the benchmarks.
_SECONDS = {"kernels": (3e-4, 8e-9), "forms": (1.5e-3, 8e-8)}
_UNEVEN = 10  # Cells that differ so much in size are solved for with a matrix.
_FIELDS_OF_SOLVE, _FIELDS_OF_SOLVE_ON_SIMPLICES = 2, 5


class Outline(NamedTuple):
    """Of a run whose keys are all chosen."""

    case: Case
    shape: str
    nodes: int
    is_box: bool
    #: Whether a mesh file is halved. Otherwise, or on a script's mesh, the degree is raised.
    is_halved: bool


def cell_ratio(degree: int) -> float:
    return _CELLS_AT_LOW_DEGREE if degree <= 2 else _CELLS


def finer_settings(outline: Outline) -> Choices:
    """All but the cells of a box."""
    case, time, degree = outline.case, outline.case.time, outline.case.space.degree
    changes: Choices = {"solver.petsc": {}} if case.solver.petsc else {}
    if outline.is_halved:
        changes["mesh.refine"] = case.mesh.refine + 1
    elif not outline.is_box:  # At the highest degree, the one below gives a bound.
        changes["space.degree"] = degree + (1 if degree < HIGHEST_DEGREE else -1)
        if case.space.quadrature_degree:
            changes["space.quadrature_degree"] = None
        if outline.shape in SIMPLICES[2:] and case.space.collocation == "lobatto":
            changes["space.collocation"] = "gauss"
    if time.tolerance:
        changes["time.tolerance"] = float(f"{max(time.tolerance / _TIGHTER, _LEAST_TOLERANCE):.3g}")
        changes |= {"time.max_step": time.max_step / 2} if time.max_step else {}
    elif time.step:
        changes["time.step"] = time.step / 2
    else:
        changes["time.intervals"] = 2 * (time.intervals or 0)
    if time.method == "leapfrog":  # It would be unstable on finer cells.
        changes["time.method"] = "stabilised"
    if gives(case.solver, "tolerance") and not time.tolerance:
        changes["solver.tolerance"] = max((case.solver.tolerance or 0) / _TIGHTER, _LEAST_TOLERANCE)
    return changes


def work_of(outline: Outline, steps: int, changes: Choices | None = None) -> float:
    """About the seconds of the finer run. It is a count, so no machine or rank changes it.

    `changes` are its settings, once they are known.
    """
    case, degree = outline.case, outline.case.space.degree
    ratio = cell_ratio(degree) if outline.is_box else 2 if outline.is_halved else 1 + 1 / degree
    nodes = outline.nodes * ratio ** DIMENSION[outline.shape]
    if changes and outline.is_box:
        halvings = case.mesh.refine + bool(changes.get("mesh.cuts"))
        nodes = math.prod(degree * count << halvings for count in changes["mesh.cells"])
    solve = _FIELDS_OF_SOLVE_ON_SIMPLICES if outline.shape in SIMPLICES[2:] else _FIELDS_OF_SOLVE
    of_step, of_value = _SECONDS[case.solver.backend or "kernels"]
    sides = [side for lines in case.mesh.grid or () for side in np.diff(lines)]
    if DIMENSION[outline.shape] > 1 and sides and max(sides) > _UNEVEN * min(sides):
        of_value = _SECONDS["forms"][1]
    steps = round(steps * (_MORE_ADAPTIVE_STEPS if case.time.tolerance else 2))
    return steps * (of_step + of_value * nodes * (len(case.fields) + solve))
