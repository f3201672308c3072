"""The kinetics' part of a corrector: BDF with the rate f(e) + W (w − e), node by node.

e is the extrapolated state. W may be any part of F′, and the order holds. It has each stiff field's
own decay, and all that joins the fields of a block, which exchange too fast for that alone. A block
that starts with a field with a mass is that field and its fast gates, which count in its decay.
"""

import ctypes
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy

from ..formulas.program import Program, Value
from ..formulas.symbolic import T, switches
from . import compiler, tables
from .c_text import CFunctions, c_sizes, c_table
from .compiler import Compiler, addresses, c_function, kernel_source
from .pointwise import DOUBLE_LANES, Pointwise

MOST_LEVELS = 6
_FEW_ROWS = 3  # that the processor prefetches unasked


class Role(NamedTuple):
    """What the kernels need to know of a field. See `Field`."""

    symbol: sympy.Symbol
    is_nodal: bool
    is_stiff: bool
    has_mass: bool


@dataclass(frozen=True)
class Rates:
    """Kinetics to be compiled. Their inputs are the fields, then t, then the coefficients."""

    expressions: tuple[sympy.Expr, ...]
    fields: tuple[sympy.Symbol, ...]
    coefficients: tuple[sympy.Symbol, ...]
    constants: frozenset[sympy.Symbol]

    @classmethod
    def of(
        cls,
        expressions: tuple[sympy.Expr, ...],
        fields: tuple[sympy.Symbol, ...],
        coefficients: tuple[sympy.Symbol, ...] = (),
    ) -> "Rates":
        """All other symbols are constants."""
        used = set().union(*(expression.free_symbols for expression in expressions))
        return cls(expressions, fields, coefficients, frozenset(used - {T, *fields, *coefficients}))

    def program(
        self, voltage: sympy.Symbol | None = None
    ) -> tuple[Program, list[Value], list[Value]]:
        """With its inputs and the rates."""
        program = Program(self.constants, voltage)
        inputs = [program.input(symbol) for symbol in (*self.fields, T, *self.coefficients)]
        return program, inputs, [program.of(rate) for rate in self.expressions]

    def values(self, builder: Compiler) -> Pointwise:
        return Pointwise(builder, *self.program())

    def slopes(self, builder: Compiler) -> Pointwise:
        """F′ times a direction, which follows the other inputs."""
        program, inputs, rates = self.program()
        direction, slopes = _slopes(program, inputs, rates)
        return Pointwise(builder, program, inputs + direction, slopes)

    def diagonal(self, builder: Compiler) -> Pointwise:
        program, inputs, rates = self.program()
        slopes = [_slope(program, rate, field) for rate, field in zip(rates, inputs, strict=False)]
        return Pointwise(builder, program, inputs, slopes)


def _slope(program: Program, rate: Value, field: Value) -> Value:
    return program.derivatives([rate], {field: program.one})[0]


def _new_inputs(program: Program, name: str, count: int) -> list[Value]:
    return [program.input(symbol) for symbol in sympy.symbols(f"_{name}:{count}")]


def _slopes(
    program: Program, inputs: list[Value], rates: list[Value]
) -> tuple[list[Value], list[Value]]:
    direction = _new_inputs(program, "direction", len(rates))
    return direction, program.derivatives(rates, dict(zip(inputs, direction, strict=False)))


class Arguments(ctypes.Structure):
    """`struct step` of corrector.h."""

    _fields_ = (
        *((name, ctypes.c_long) for name in ("size", "owned", "count", "needed")),
        *((name, ctypes.c_double) for name in ("t", "c", "mild")),
        *((name, ctypes.c_void_p) for name in ("constants", "coefficients", "table")),
        ("levels", ctypes.c_void_p * MOST_LEVELS),
        ("weights", ctypes.c_double * MOST_LEVELS * 3),
        *((name, ctypes.c_void_p) for name in ("state", "gap", "damping", "extrapolated")),
        *((name, ctypes.c_void_p) for name in ("errors", "previous", "kinks")),
        *((name, ctypes.c_double) for name in ("length", "fading")),
        ("jumped", ctypes.c_long),
    )


class Corrector:
    """With a `voltage` in mV, its functions come from a table, and jumps are not placed."""

    def __init__(
        self,
        builder: Compiler,
        rates: Rates,
        roles: Sequence[Role],
        parameters: Mapping[sympy.Symbol, float],
        *,
        voltage: sympy.Symbol | None = None,
        blocks: tuple[tuple[int, ...], ...] = (),
    ) -> None:
        text = _text(rates, tuple(roles), voltage, blocks)
        self.library, self.places_jumps = builder.kernel(text.source), text.switches > 0
        self.advance = c_function(self.library, "advance", "p")
        self._constants, self.table = text.functions.constants(parameters), None
        if text.columns:
            functions = functools.partial(self._columns, len(text.columns))
            self.table = tables.table_of(functions, text.columns, compiler.TARGET.lanes)

    def _columns(self, count: int, voltages: np.ndarray) -> np.ndarray:
        values = np.empty((count, voltages.size))
        evaluate = c_function(self.library, "evaluate_columns", "lppp")
        evaluate(voltages.size, *addresses(self._constants, voltages, values))
        return values

    def arguments(self, size: int) -> Arguments:
        constants, table = addresses(self._constants, self.table)
        return Arguments(size=size, owned=size, constants=constants, table=table)


class _Text(NamedTuple):
    source: str
    functions: CFunctions
    columns: list[bool]  # whether each serves the rates
    switches: int


@functools.lru_cache(maxsize=8)  # the planner and the run mostly ask for the same
def _text(
    kinetics: Rates,
    roles: tuple[Role, ...],
    voltage: sympy.Symbol | None,
    blocks: tuple[tuple[int, ...], ...],
) -> _Text:
    program, inputs, rates = kinetics.program(voltage)
    functions, count = CFunctions(program), len(roles)
    step = _Step(program, inputs[:count], rates, roles)
    outputs = step.outputs(blocks)
    columns = tables.columns_of(program, outputs) if voltage is not None else []
    changing = {T, *kinetics.fields}
    conditions = [x for x in switches(*kinetics.expressions) if x.free_symbols & changing]
    if voltage is not None or not any(role.is_nodal for role in roles):
        conditions = []
    parts = [
        functions.write(
            "correct",
            [*inputs, *step.inputs, *columns],
            outputs,
            arguments=["const struct step *s", "long p"],
            asides=[f"FETCH_ROW({row});" for row in range(count if count > _FEW_ROWS else 0)],
        )
    ]
    if columns and voltage is not None:
        parts.append(functions.write("columns", [program.input(voltage)], columns, inline=False))
    if conditions:
        direction, slopes = _slopes(program, inputs, rates)
        parts.append(functions.write("conditions", inputs, list(map(program.of, conditions))))
        parts.append(functions.write("rates", inputs, rates, inline=False))
        parts.append(functions.write("slopes", inputs + direction, slopes, inline=False))
    sizes = c_sizes(
        FIELDS=count,
        COEFFICIENTS=len(kinetics.coefficients),
        SWITCHES=len(conditions),
        COLUMNS=len(columns),
        VOLTAGE=0 if voltage is None else kinetics.fields.index(voltage),
        LOWEST=tables.LOWEST,
        ROWS_PER_MILLIVOLT=tables.ROWS_PER_MILLIVOLT,
        TABLE_ROWS=tables.TABLE_ROWS,
    )
    flags = (c_table(name, [getattr(role, name) for role in roles]) for name in Role._fields[1:])
    source = [
        sizes,
        DOUBLE_LANES,
        kernel_source("corrector.h"),
        *flags,
        *parts,
        kernel_source("corrector.c"),
    ]
    vital = set(program.needed_by(rates))
    return _Text(
        "\n".join(source), functions, [value in vital for value in columns], len(conditions)
    )


class _Step:
    """The equations of one node: w − guess − gap = c (f(e) + W (w − e)), and what diffuses."""

    def __init__(
        self, program: Program, fields: list[Value], rates: list[Value], roles: Sequence[Role]
    ) -> None:
        self._program, self._fields, self._rates, self._roles = program, fields, rates, roles
        self._c, self._mild = _new_inputs(program, "step", 2)
        self._gaps = _new_inputs(program, "gap", len(roles))
        self._guesses = _new_inputs(program, "guess", len(roles))
        self.inputs = [self._c, self._mild, *self._gaps, *self._guesses]

    def outputs(self, blocks: Sequence[Sequence[int]]) -> list[Value]:
        """For each field its new value, or its gap if it has a mass; then the dampings 1 + cσ."""
        program, roles = self._program, self._roles
        results: dict[int, Value] = {}
        stars = {block[0]: block[1:] for block in blocks if roles[block[0]].has_mass}
        for block in [*blocks, *([row] for row in range(len(roles)))]:
            if not roles[block[0]].has_mass:
                results |= self._solved([row for row in block if row not in results])
        dampings = [program.one] * len(roles)
        for row in (row for row, role in enumerate(roles) if role.has_mass):
            gates = {gate: results[gate] for gate in stars.get(row, ())}
            results[row], dampings[row] = self._with_mass(row, gates)
        return [*(results[row] for row in range(len(roles))), *dampings]

    def _with_mass(self, row: int, gates: Mapping[int, Value]) -> tuple[Value, Value]:
        """Its gap and its damping. Its `gates` have new values, and will follow it further."""
        program, gap, own = self._program, self._explicit(row), self._implicit(row, row)
        for gate, new in gates.items():
            push = self._implicit(row, gate)
            change = program.difference(new, self._fields[gate])
            gap = program.difference(gap, program.product(push, change))
            inertia = program.sum(program.one, self._implicit(gate, gate))
            loop = program.product(push, self._implicit(gate, row), below=[inertia])
            own = program.difference(own, loop)
        # It leaves a decay of `mild`/c explicit.
        decay = program.positive_part(program.difference(own, self._mild))
        decay = decay if self._roles[row].is_stiff else program.zero
        gap = program.difference(gap, program.product(decay, self._ahead(row)))
        return gap, program.sum(program.one, decay)

    def _ahead(self, row: int) -> Value:
        return self._program.difference(self._guesses[row], self._fields[row])

    def _explicit(self, row: int) -> Value:
        program, is_nodal = self._program, self._roles[row].is_nodal
        rate = self._rates[row] if is_nodal else program.zero
        return program.sum(self._gaps[row], program.product(self._c, rate))

    def _implicit(self, row: int, column: int) -> Value:
        """An entry of −cW. Growth stays explicit."""
        program = self._program
        if row == column and not self._roles[row].is_stiff:
            return program.zero
        entry = program.negative(_slope(program, self._rates[row], self._fields[column]))
        entry = program.product(self._c, entry)
        return program.positive_part(entry) if row == column else entry

    def _solved(self, rows: list[int]) -> dict[int, Value]:
        """By elimination, with the sparsest row first. The diagonal is at least 1."""
        program = self._program
        matrix = {i: {j: self._implicit(i, j) for j in rows} for i in rows}
        for i in rows:
            matrix[i][i] = program.sum(program.one, matrix[i][i])
            matrix[i] = {j: entry for j, entry in matrix[i].items() if entry != program.zero}
        sides = {i: program.sum(self._explicit(i), self._ahead(i)) for i in rows}
        eliminated = []
        while matrix:
            pivot = min(matrix, key=lambda i: len(matrix[i]))
            row = matrix.pop(pivot)
            inverse = program.apply("Inverse", row.pop(pivot))
            eliminated.append((pivot, inverse, row))
            for i, other in matrix.items():
                if pivot in other:
                    factor = program.negative(program.product(other.pop(pivot), inverse))
                    sides[i] = program.sum(sides[i], program.product(factor, sides[pivot]))
                    for j, entry in row.items():
                        fill = program.product(factor, entry)
                        other[j] = program.sum(other.get(j, program.zero), fill)
        changes: dict[int, Value] = {}
        for pivot, inverse, row in reversed(eliminated):
            known = program.sum(*(program.product(entry, changes[j]) for j, entry in row.items()))
            changes[pivot] = program.product(inverse, program.difference(sides[pivot], known))
        return {i: program.sum(self._fields[i], changes[i]) for i in rows}
