"""The rates f of the kinetics, and their derivatives, as straight-line programs."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy

from ..formulas.program import Program, Value
from ..formulas.sharing import spelling
from ..formulas.symbolic import T
from ..process.cache import remembered

type Function = Callable[[np.ndarray], np.ndarray]  # from (inputs, points) to (outputs, points)
type Parameters = Mapping[sympy.Symbol, float]


class Routine(NamedTuple):
    """A part of a program. NumPy can interpret it, and the kernels can compile it."""

    program: Program
    inputs: list[Value]
    outputs: list[Value]

    def interpreted(self, parameters: Parameters) -> Function:
        symbols = [self.program.steps[value].literal for value in self.inputs]

        def evaluate(values: np.ndarray) -> np.ndarray:
            known = {**parameters, **dict(zip(symbols, values, strict=True))}
            results = self.program.evaluate(self.outputs, known)
            return np.array(np.broadcast_arrays(values[0], *results)[1:], float)

        return evaluate

    def slopes(self) -> "Routine":
        """Of rates: F′ times a direction, which follows the other inputs."""
        direction = new_inputs(self.program, "direction", len(self.outputs))
        seeds = dict(zip(self.inputs, direction, strict=False))
        slopes = self.program.derivatives(self.outputs, seeds)
        return Routine(self.program, self.inputs + direction, slopes)

    def slope(self, row: int, column: int) -> Value:
        """Of rates: one entry of F′."""
        seed = {self.inputs[column]: self.program.one}
        return self.program.derivatives([self.outputs[row]], seed)[0]

    def diagonal(self) -> "Routine":
        """Of rates: the diagonal of F′."""
        return self._replace(outputs=[self.slope(row, row) for row in range(len(self.outputs))])


def new_inputs(program: Program, name: str, count: int) -> list[Value]:
    return [program.input(symbol) for symbol in sympy.symbols(f"_{name}:{count}")]


@dataclass(frozen=True)
class Rates:
    """The `coefficients` are the symbols that vary in space. All others but t are constants."""

    expressions: tuple[sympy.Expr, ...]
    fields: tuple[sympy.Symbol, ...]
    coefficients: tuple[sympy.Symbol, ...] = ()

    def __repr__(self) -> str:
        """It is exact, so that the cache may go by it."""
        return f"Rates({[list(map(spelling, part)) for part in vars(self).values()]})"

    def symbols(self) -> set[sympy.Symbol]:
        return set().union(*(expression.free_symbols for expression in self.expressions))

    def used(self, parameters: Parameters) -> list[tuple[str, float]]:
        """Those of the parameters on which the rates depend, by name."""
        return sorted((x.name, float(parameters[x])) for x in self.symbols() & parameters.keys())

    def routine(self, voltage: sympy.Symbol | None = None) -> Routine:
        """Its inputs are the fields, then t, then the coefficients."""

        def translated() -> Routine:
            symbols = (*self.fields, T, *self.coefficients)
            program = Program(self.symbols() - {*symbols}, voltage)
            inputs = list(map(program.input, symbols))
            return Routine(program, inputs, list(map(program.of, self.expressions)))

        return remembered(translated, "routine", self, voltage)


type Entry = tuple[int, int]  # a row and a column


class Jacobian:
    """F′ in NumPy. An entry is worked out when it is first needed."""

    def __init__(self, rates: Rates) -> None:
        self._routine = routine = rates.routine()
        self._slope, self._fields = (
            functools.cache(routine.slope),
            routine.inputs[: len(rates.fields)],
        )
        #: Those that may be other than 0.
        self.entries = [
            (row, column)
            for row, symbols in enumerate(rate.free_symbols for rate in rates.expressions)
            for column, field in enumerate(rates.fields)
            if field in symbols
        ]

    def at(self, entries: Iterable[Entry], values: Mapping[sympy.Symbol, Any]) -> list[np.ndarray]:
        return self._routine.program.evaluate([self._slope(*entry) for entry in entries], values)

    def depends_on_fields(self, entry: Entry) -> bool:
        return not {*self._fields}.isdisjoint(
            self._routine.program.needed_by([self._slope(*entry)])
        )
