"""The kinds of tissue in a case."""

from typing import NamedTuple

import numpy as np
import sympy

from ..case.equations import Equations
from .survey import Survey


class Medium(NamedTuple):
    cells: np.ndarray  # a mask over the survey
    example: int
    values: dict[sympy.Symbol, float]  # there


def media_of(equations: Equations, survey: Survey) -> list[Medium]:
    """Up to five, of the tissue that conducts. Smooth changes go by their extremes."""
    traces = np.array([np.einsum("cii->c", tensor) for tensor in survey.diffusion.values()])
    if not traces.any():
        return kinds_of(equations, survey, most=5, gap=0.3)
    conducting = traces.max(axis=0) > 0
    shares = list(traces / np.where(conducting, traces.max(axis=0), 1))
    return _clusters(survey, _kinetic_columns(equations, survey) + shares, conducting, 5, 0.3)


def kinds_of(equations: Equations, survey: Survey, most: int, gap: float) -> list[Medium]:
    """By the kinetics alone. Parameters that differ by less than `gap` of their span are alike."""
    everywhere = np.ones(len(survey.weights), bool)
    return _clusters(survey, _kinetic_columns(equations, survey), everywhere, most, gap)


def _kinetic_columns(equations: Equations, survey: Survey) -> list[np.ndarray]:
    used = set().union(
        *(formula.expression.free_symbols for formula in equations.reaction.values())
    )
    return [values for symbol, values in survey.values.items() if symbol in used]


def _clusters(
    survey: Survey, columns: list[np.ndarray], counted: np.ndarray, most: int, gap: float
) -> list[Medium]:
    table = np.reshape(columns, (len(columns), len(counted))).T
    spans = np.ptp(table[counted], axis=0)
    varying = spans > 1e-9 * np.abs(table[counted]).max(axis=0)
    table = table[:, varying] / spans[varying]
    unusual = np.abs(table - np.median(table[counted], axis=0)).sum(axis=1)
    examples, gaps = [int(np.where(counted, unusual, np.inf).round(6).argmin())], []
    while True:  # each further example is the cell that those before it describe worst
        gaps.append(np.abs(table - table[examples[-1]]).sum(axis=1).round(6))
        nearest = np.min(gaps, axis=0) * counted
        if len(examples) == most or nearest.max() < gap:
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
