"""The kinetics of `model/formula_kinetics.py`, compiled into one pass over the levels."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..model.formula_kinetics import FormulaKinetics
from ..model.jumps import FADING
from ..model.kinetics import Corrector
from ..model.node_equations import MILD_DECAY
from ..model.rates import Function, Routine
from .binding import pointer
from .compiler import Compiler
from .node_kernel import NodeKernel
from .pointwise import Pointwise


class CompiledKinetics(FormulaKinetics):
    _measured: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(self, compiler: Compiler, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._compiler = compiler
        self._kernel = NodeKernel(compiler, self._equations, self._parameters)

    def _function(self, routine: Routine) -> Function:
        return Pointwise(self._compiler, routine).given(self._parameters)

    @contextmanager
    def measuring(self, scales: np.ndarray) -> Iterator[np.ndarray]:
        """Meanwhile `correct` fills this (2, nodes) array, which spares a pass over the states.

        It gets the largest of the ODEs' scaled distances from their guesses, and from e.
        """
        self._measured = scales, np.empty((2, self.gap.shape[1]))
        try:
            yield self._measured[1]
        finally:
            self._measured = None

    def correct(self, corrector: Corrector, state: np.ndarray) -> None:
        c, t, levels, weights, order, length = corrector
        step, count = self._kernel.arguments(state.shape[1]), len(levels)
        step.t, step.c, step.mild, step.owned = t, c, MILD_DECAY[order], self._owned
        step.levels, step.weights, step.count = list(map(pointer, levels)), weights.tolist(), count
        step.needed = count if self.needs_errors or length is None else min(count, order)
        step.state, step.gap, step.mass_scale = map(pointer, (state, self.gap, self.mass_scale))
        step.coefficients, step.errors = pointer(self._coefficients), pointer(self.errors)
        if self._measured:
            step.scales, step.roughness = map(pointer, self._measured)
            step.needed = count
        if self.jumps or self.needs_extrapolated:
            step.extrapolated = pointer(self.extrapolated)
        if self.jumps and length:
            step.previous, step.kinks = map(pointer, self.jumps)
            step.length, step.fading = length, FADING
        self._kernel.library.advance(step)
        self.jumped = step.jumped
