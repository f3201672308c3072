"""Programs as C functions on SIMD vectors. No name that a user chose reaches the text."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from ..formulas.program import Program, Value
from ..formulas.symbolic import SMOOTH_FUNCTIONS

_C = {
    **{name: f"each_{name}({{}})" for name in SMOOTH_FUNCTIONS},
    "atan2": "each_atan2({}, {})",
    "Add": "{} + {}",
    "Mul": "{} * {}",
    "Inverse": "1 / {}",
    "Pow": "each_pow({}, {})",
    "Root": "each_sqrt({})",
    "Less": "truth({} < {})",
    "Equal": "truth({} == {})",
    "Floor": "each_floor({})",
    "Where": "choose({} != 0, {}, {})",
    "Absolute": "absolute({})",
}
_COMPARISONS = {"Less": "<", "Equal": "=="}
_LONG = 2500  # steps, beyond which GCC's finer optimisations take seconds and gain nothing


class CFunctions:
    """Functions of (in, constants, out), to follow `formulas.h`. They share their constants.

    A constant is anything that can be computed from the parameters beforehand.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._constants: dict[Value, int] = {}

    def constants(self, parameters: Mapping[sympy.Symbol, float]) -> np.ndarray:
        """Those of all the functions that have been written."""
        return np.array([*self._program.evaluate(list(self._constants), parameters), 0.0])

    def write(
        self,
        name: str,
        inputs: Sequence[Value],
        outputs: Sequence[Value],
        *,
        inline: bool = True,
        arguments: Sequence[str] = (),
        asides: Sequence[str] = (),
    ) -> str:
        """`asides` are statements to spread evenly among the others. They may use `arguments`."""
        program = self._program
        names = {value: f"in[{index}]" for index, value in enumerate(inputs)}
        given = [*names, *(value for value, stage in enumerate(program.stages) if stage == 0)]
        order = program.needed_by(outputs, given)

        def spelt(value: Value) -> str:
            return names.get(value) or self._constant(value)

        stores: dict[Value, list[int]] = {}
        for index, value in enumerate(outputs):
            stores.setdefault(value, []).append(index)
        lines = []
        for value in order:
            operation, operands, _ = program.steps[value]
            text = _C[operation].format(*map(spelt, operands))
            if operation == "Where" and operands[0] not in (*inputs, *self._constants):
                test, sides, _ = program.steps[operands[0]]
                if test in _COMPARISONS:
                    condition = f" {_COMPARISONS[test]} ".join(map(spelt, sides))
                    text = "choose({}, {}, {})".format(condition, *map(spelt, operands[1:]))
            names[value] = f"v{len(names)}"
            lines.append(f"VALUE {names[value]} = {text};")
            lines += [f"out[{index}] = {names[value]};" for index in stores.pop(value, ())]
        lines += [f"out[{k}] = {spelt(value)};" for value, rest in stores.items() for k in rest]
        for index in reversed(range(len(asides))):
            lines.insert(index * len(order) // len(asides), asides[index])
        kind = "LONG" if len(order) > _LONG else "INLINE" if inline else "APART"
        return "\n  ".join([f"{kind} FORMULAS({', '.join([name, *arguments])}) {{", *lines]) + "\n}"

    def _constant(self, value: Value) -> str:
        operation, _, number = self._program.steps[value]
        if operation != "number":
            return f"ALIKE(constants[{self._constants.setdefault(value, len(self._constants))}])"
        return (
            f"ALIKE({number!r})"
            if math.isfinite(number)
            else f"ALIKE({np.sign(number)}/0.0)".replace("nan", "0.0")
        )


def c_table(name: str, values: Sequence[int]) -> str:
    """It ends in a spare 0, since C has no empty arrays."""
    return f"static const int {name}[] = {{{''.join(f'{int(x)}, ' for x in values)}0}};"


def c_sizes(**sizes: int) -> str:
    return "\n".join(f"#define {name} {int(value)}" for name, value in sizes.items())
