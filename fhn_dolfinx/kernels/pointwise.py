"""A routine of a program at many points, compiled."""

import numpy as np

from ..model.rates import Function, Parameters, Routine
from .binding import kernel_source
from .c_text import CFunctions, c_sizes
from .compiler import Compiler

DOUBLE_LANES = "typedef double real;\n" + kernel_source("lanes.h", "formulas.h")


class Pointwise:
    def __init__(self, compiler: Compiler, routine: Routine) -> None:
        program, inputs, outputs = routine
        self._functions, self._outputs = CFunctions(program), len(outputs)
        source = [
            c_sizes(INPUTS=len(inputs), OUTPUTS=len(outputs)),
            DOUBLE_LANES,
            self._functions.write("formulas", inputs, outputs),
            kernel_source("pointwise.c"),
        ]
        self.library = compiler.kernel("\n".join(source))

    def constants(self, parameters: Parameters) -> np.ndarray:
        return self._functions.constants(parameters)

    def given(self, parameters: Parameters) -> Function:
        """The equal of `Routine.interpreted`."""
        constants = self.constants(parameters)

        def evaluate(inputs: np.ndarray) -> np.ndarray:
            inputs = np.ascontiguousarray(inputs, float)
            outputs = np.empty((self._outputs, inputs.shape[1]))
            self.library.evaluate_formulas(inputs.shape[1], constants, inputs, outputs)
            return outputs

        return evaluate
