"""Sure bounds of a case's formulas over a box, by interval arithmetic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ..formulas.intervals import Interval, bounds
from ..formulas.sharing import parts
from ..formulas.symbolic import COORDINATES, SMOOTH_FUNCTIONS, Log, Power
from .equations import Equations
from .formula import Formula

type Ranges = Mapping[sympy.Symbol, Any]  # the lower and the upper bound of each symbol


def bounds_in(equations: Equations, formula: Formula, box: np.ndarray, others: Ranges) -> Interval:
    """They hold in any region. `others` has the bounds of t and the fields."""
    expression, ranges = _in_box(equations, formula, box)
    return bounds(expression, {**ranges, **others})


def is_bounded(equations: Equations, formula: Formula, box: np.ndarray) -> bool:
    """Whether all that the formula makes of the coordinates is surely finite in a box."""
    if not formula.expression.free_symbols & equations.in_space:
        return True
    expression, ranges = _in_box(equations, formula, box)
    # An exponential may overflow on its way to 0; only a pole or a logarithm is singular.
    suspects = [
        1 / part.base if part.is_Pow else part
        for part in parts(expression)
        if isinstance(part, (Log, SMOOTH_FUNCTIONS["tan"], Power))
        or (part.is_Pow and part.exp.is_negative)
        if part.free_symbols <= ranges.keys() - equations.data  # which peak anywhere, not on faces
    ]
    return all(np.isfinite(bounds(suspect, ranges)).all() for suspect in suspects)


def _in_box(equations: Equations, formula: Formula, box: np.ndarray) -> tuple[sympy.Expr, Ranges]:
    within = sympy.symbols(f"_within:{len(equations.regions)}")
    ranges = dict.fromkeys(within, (0.0, 1.0)) | dict(zip(COORDINATES, box.T, strict=True))
    ranges |= dict.fromkeys(equations.data, (-np.inf, np.inf))
    return equations.by_region(formula, within), ranges
