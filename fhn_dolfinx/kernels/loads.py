"""Loads by quadrature, compiled from symbolic rates: the reaction, its slope, and the sources."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from ..case.formula import Formula
from ..formulas.program import Program
from ..formulas.symbolic import T
from ..space.coefficients import Coefficients
from ..space.tissue import Tissue
from ..space.window import Window
from .batches import Batches
from .binding import kernel_source
from .c_text import CFunctions, c_table


class CompiledLoad:
    """Adds scale × (rate, z) to the row of each rate.

    `first` and `second` name the rows of the two arrays that a call passes. `masks` are further
    coefficients at the collocation points, and `switches` further numbers, with the array
    that holds their values.
    """

    def __init__(
        self,
        batches: Batches,
        tissue: Tissue,
        rates: Mapping[int, Formula],
        first: Sequence[sympy.Symbol] = (),
        second: Sequence[sympy.Symbol] = (),
        *,
        masks: Mapping[sympy.Symbol, np.ndarray] | None = None,
        switches: tuple[Sequence[sympy.Symbol], np.ndarray] | None = None,
    ) -> None:
        self._batches, self._size = batches, batches.space.size
        points = batches.space.rule.points
        in_space = Coefficients(tissue)
        expressions = {row: in_space.apply(formula) for row, formula in rates.items()}
        used = set().union(*(expression.free_symbols for expression in expressions.values()))
        coefficients = {
            s: tissue.sample(formula, points) for s, formula in in_space.formulas.items()
        }
        coefficients |= {symbol: mask for symbol, mask in (masks or {}).items() if symbol in used}
        table = np.empty((tissue.domain.local_cells, len(coefficients), len(points)))
        for index, coefficient in enumerate(coefficients.values()):
            table[:, index] = coefficient

        numbers, values = switches or ((), np.zeros(0))
        self._switches: np.ndarray = values
        inputs = [(row, s) for group in (first, second) for row, s in enumerate(group) if s in used]
        symbols = [*(symbol for _, symbol in inputs), *coefficients, T, *numbers]
        program = Program(tissue.constants)
        functions, outputs = CFunctions(program), list(map(program.of, expressions.values()))
        code = [
            kernel_source("formulas.h"),
            c_table("input_rows", [row for row, _ in inputs]),
            c_table("output_rows", list(expressions)),
            functions.write("rates", list(map(program.input, symbols)), outputs),
        ]
        self._constants = functions.constants(tissue.constants)
        sizes = {
            "INPUTS": len(inputs),
            "FIRST_INPUTS": len(used.intersection(first)),
            "OUTPUTS": len(expressions),
            "COEFFICIENTS": len(coefficients),
            "CHANGING": 1 + len(numbers),
        }
        arrays = {
            "coefficients": batches.batched(table, padding=None),
            # Many fields at many points would not fit on the stack.
            "work": np.empty((len(inputs) + len(expressions), len(points), batches.lanes)),
        }
        self._kernel = batches.kernel(sizes, arrays, "\n".join([*code, kernel_source("load.c")]))

    def restricted(self, window: Window) -> "CompiledLoad":
        other = copy.copy(self)
        kernel = self._batches.restricted(self._kernel, ["coefficients"], window)
        other._kernel, other._size = kernel, window.size  # noqa: SLF001
        return other

    def add(
        self,
        out: np.ndarray,
        scale: float,
        t: float,
        first: np.ndarray | None,
        second: np.ndarray | None = None,
    ) -> None:
        kernel, numbers = self._kernel, (self._constants, [t, *self._switches])
        kernel.library.load(
            kernel.data, kernel.count, self._size, scale, *numbers, first, second, out
        )
