"""Values of a program at many points, compiled."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy

from ..formulas.program import Program, Value
from .c_text import CFunctions, c_sizes
from .compiler import Compiler, addresses, c_function, kernel_source

DOUBLE_LANES = "typedef double real;\n" + kernel_source("lanes.h", "formulas.h")


class Pointwise:
    def __init__(
        self,
        compiler: Compiler,
        program: Program,
        inputs: Sequence[Value],
        outputs: Sequence[Value],
    ) -> None:
        self._functions, self._outputs = CFunctions(program), len(outputs)
        source = [
            c_sizes(INPUTS=len(inputs), OUTPUTS=len(outputs)),
            DOUBLE_LANES,
            self._functions.write("formulas", inputs, outputs),
            kernel_source("pointwise.c"),
        ]
        self._evaluate = c_function(compiler.kernel("\n".join(source)), "evaluate", "lppp")

    def given(self, parameters: Mapping[sympy.Symbol, float]) -> Callable[[np.ndarray], np.ndarray]:
        """The function from (inputs, points) to (outputs, points)."""
        constants = self._functions.constants(parameters)

        def evaluate(inputs: np.ndarray) -> np.ndarray:
            inputs = np.ascontiguousarray(inputs, float)
            outputs = np.empty((self._outputs, inputs.shape[1]))
            self._evaluate(inputs.shape[1], *addresses(constants, inputs, outputs))
            return outputs

        return evaluate
