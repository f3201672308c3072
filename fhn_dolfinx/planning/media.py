"""The kinds of tissue in a case."""

from typing import NamedTuple

import numpy as np
import sympy

from ..case.equations import Equations
from ..formulas.symbolic import COORDINATES
from .survey import ROUNDING, Survey

# Each medium costs a cable, so we cap their number, and join tissue that differs by less than this.
_MOST_MEDIA, _GAP = 5, 0.3


class Medium(NamedTuple):
    cells: np.ndarray  # a mask over the survey
    example: int  # the cell that stands for them all
    values: dict[sympy.Symbol, float]  # the parameters and coordinates of that cell


def media_of(equations: Equations, survey: Survey) -> list[Medium]:
    """The kinds of tissue that conduct. A smooth change is represented by its extremes."""
    traces = np.array([np.einsum("cii->c", tensor) for tensor in survey.diffusion.values()])
    if not traces.any():
        return clusters(equations, survey, [], np.ones(len(survey.weights), bool))
    conducting = traces.max(axis=0) > 0
    shares = list(traces / np.where(conducting, traces.max(axis=0), 1))
    # A jump in a reaction that is written in the coordinates would be lost among those.
    if any(rate.expression.free_symbols & {*COORDINATES} for rate in equations.reaction.values()):
        shares += survey.sides
    return clusters(equations, survey, shares, conducting)


def clusters(
    equations: Equations,
    survey: Survey,
    extra: list,
    counted: np.ndarray,
    most: int = _MOST_MEDIA,
    gap: float = _GAP,
) -> list[Medium]:
    """Group the `counted` cells by what their kinetics depend on, and by the `extra` arrays."""
    used = set().union(*(rate.expression.free_symbols for rate in equations.reaction.values()))
    columns = [values for symbol, values in survey.values.items() if symbol in used] + extra
    table = np.reshape(columns, (len(columns), len(counted))).T
    spans = np.ptp(table[counted], axis=0)
    varying = spans > ROUNDING * np.abs(table[counted]).max(axis=0)
    table = table[:, varying] / spans[varying]
    unusual = np.rint(np.abs(table - np.median(table[counted], axis=0)).sum(axis=1) / ROUNDING)
    examples, gaps = [int(np.where(counted, unusual, np.inf).argmin())], []
    while True:  # Each further example is the cell that those before it describe worst.
        gaps.append(np.rint(np.abs(table - table[examples[-1]]).sum(axis=1) / ROUNDING))
        nearest = np.min(gaps, axis=0) * counted
        if len(examples) == most or nearest.max() < gap / ROUNDING:
            break
        examples.append(int(nearest.argmax()))
    return [
        Medium(
            counted & (np.argmin(gaps, axis=0) == index),
            example,
            {symbol: float(values[example]) for symbol, values in survey.values.items()},
        )
        for index, example in enumerate(examples)
    ]
