"""The equations of a node as C text, compiled with `c/corrector.c`."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..model import jumps
from ..model.node_equations import NodeEquations, Role
from ..model.rates import Parameters
from ..process.cache import remembered
from . import compiler, tables
from .binding import ffi, kernel_source, pointer
from .c_text import CFunctions, c_sizes, c_table
from .pointwise import DOUBLE_LANES

_FEW_ROWS = 3  # that the processor prefetches unasked


class NodeKernel:
    """With a voltage in mV, the functions of that alone come from a table."""

    def __init__(
        self, builder: compiler.Compiler, equations: NodeEquations, parameters: Parameters
    ) -> None:
        text = _text(equations)
        self.library = builder.kernel(text.source)
        self._constants, self.table = text.functions.constants(parameters), None
        if text.columns:
            functions = functools.partial(self._columns, len(text.columns))
            self.table = tables.table_of(functions, text.columns, compiler.TARGET.lanes)

    def _columns(self, count: int, voltages: np.ndarray) -> np.ndarray:
        values = np.empty((count, voltages.size))
        self.library.evaluate_columns(voltages.size, self._constants, voltages, values)
        return values

    def arguments(self, size: int) -> Any:
        """A `struct step` for so many nodes."""
        step = ffi().new("struct step *")
        step.size = step.owned = size
        step.constants, step.table = pointer(self._constants), pointer(self.table)
        return step


class _Text(NamedTuple):
    source: str
    functions: CFunctions
    columns: list[bool]  # whether each serves the rates, and not only their slopes


@functools.lru_cache(maxsize=8)  # the planner and the run mostly ask for the same
def _text(equations: NodeEquations) -> _Text:
    return remembered(lambda: _written(equations), "node", equations)


def _written(equations: NodeEquations) -> _Text:
    rates, conditions, (program, inputs, outputs) = equations.routines()
    functions, count, voltage = CFunctions(program), len(equations.roles), equations.voltage
    columns = tables.columns_of(program, outputs) if voltage is not None else []
    parts = [
        functions.write(
            "correct",
            [*inputs, *columns],
            outputs,
            arguments=["const struct step *s", "long p"],
            asides=[f"FETCH_ROW({row});" for row in range(count if count > _FEW_ROWS else 0)],
        )
    ]
    if columns:
        parts.append(functions.write("columns", [program.input(voltage)], columns, inline=False))
    if conditions.outputs:
        parts.append(functions.write("conditions", *conditions[1:]))
        parts.append(functions.write("rates", *rates[1:], inline=False))
        parts.append(functions.write("slopes", *rates.slopes()[1:], inline=False))
    sizes = c_sizes(
        FIELDS=count,
        COEFFICIENTS=len(equations.rates.coefficients),
        SWITCHES=len(conditions.outputs),
        BISECTIONS=jumps.BISECTIONS,
        MOST_JUMPS=jumps.MOST_JUMPS,
        COLUMNS=len(columns),
        VOLTAGE=0 if voltage is None else equations.rates.fields.index(voltage),
        LOWEST=tables.LOWEST,
        ROWS_PER_MILLIVOLT=tables.ROWS_PER_MILLIVOLT,
        TABLE_ROWS=tables.TABLE_ROWS,
    )
    roles = map(c_table, Role._fields, zip(*equations.roles, strict=True))
    source = [sizes, DOUBLE_LANES, kernel_source("prefetch.h"), *roles, *parts]
    vital = set(program.needed_by(rates.outputs))
    return _Text(
        "\n".join([*source, kernel_source("corrector.c")]),
        functions,
        [value in vital for value in columns],
    )
