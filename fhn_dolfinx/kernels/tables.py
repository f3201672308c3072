"""Tables of what a cell model computes from the voltage alone: most of its exponentials.

A row holds a cubic for each function. Where one of them misses, as across a jump, the row is marked
with NaN, and the kernel computes the functions themselves. So it does beyond the table's ends.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..formulas.program import Program, Value
from .alignment import aligned

LOWEST, ROWS_PER_MILLIVOLT, TABLE_ROWS = -128, 4, 1024  # from −128 mV to 128 mV
TOLERANCE = 1e-6  # of a function's size in its row. The usual sigmoids are 500 times better
_ROUNDING = 1e-14  # of its usual size: the noise in one that is a difference, as 1 − sigmoid is
_FITTED = (1 - np.cos((np.arange(4) + 0.5) * np.pi / 4)) / 2  # Chebyshev's points
_CHECKED = np.array([0, 0.15, 0.5, 0.85, 1 - 1e-9])  # where the error of that fit has its extremes
_CHEAP = ("input", "number", "Add", "Mul", "Where", "Less", "Equal", "Absolute")


def columns_of(program: Program, outputs: Sequence[Value]) -> list[Value]:
    """The last costly functions of the voltage on the way to the outputs."""
    steps, stages = program.steps, program.stages
    order = program.needed_by(outputs)
    costly: set[Value] = set()
    for value in order:
        is_costly = steps[value].operation not in _CHEAP or costly.intersection(
            steps[value].operands
        )
        if stages[value] == 1 and is_costly:
            costly.add(value)
    columns, pending, seen = [], list(outputs), set()
    while pending:
        if (value := pending.pop()) in seen:
            continue
        seen.add(value)
        operation, operands, _ = steps[value]
        # A multiple of a column needs no column of its own.
        is_scaled = operation in ("Add", "Mul") and min(stages[x] for x in operands) == 0
        if value in costly and not is_scaled and operation not in ("Less", "Equal"):
            columns.append(value)
        elif stages[value]:
            pending += operands
    return sorted(columns)


def table_of(
    functions: Callable[[np.ndarray], np.ndarray], is_vital: Sequence[bool], lanes: int
) -> np.ndarray:
    """(rows, powers, columns), with the columns filled up to a multiple of `lanes`.

    A column that is not vital serves only W, which may be rough.
    """

    def at(places: np.ndarray) -> np.ndarray:
        voltages = LOWEST + (np.arange(TABLE_ROWS)[:, None] + places) / ROWS_PER_MILLIVOLT
        values = functions(voltages.reshape(1, -1))
        return values.T.reshape(TABLE_ROWS, len(places), len(values))

    with np.errstate(all="ignore"):
        fitted, checked = at(_FITTED), at(_CHECKED)
        table = np.linalg.inv(np.vander(_FITTED, increasing=True)) @ fitted
        errors = np.abs(np.vander(_CHECKED, len(_FITTED), increasing=True) @ table - checked)
        sizes = np.abs(fitted).max(axis=1, keepdims=True)
        # A function that passes through 0 is measured by its values a millivolt away.
        shifts = (ROWS_PER_MILLIVOLT, -ROWS_PER_MILLIVOLT)
        near = np.max([np.roll(sizes, shift, axis=0) for shift in shifts], axis=0)
        turns = np.prod([np.roll(fitted[:, :1], shift, axis=0) for shift in shifts], axis=0) < 0
        sizes = np.where(turns, np.maximum(sizes, near), sizes)
        upper_quartile = np.quantile(sizes, 0.75, axis=0)
        allowed = TOLERANCE * sizes + _ROUNDING * upper_quartile
        table[~(errors <= np.where(is_vital, allowed, np.inf)).all(axis=(1, 2))] = np.nan
    return aligned(np.pad(table, ((0, 0), (0, 0), (0, -table.shape[2] % lanes))))
