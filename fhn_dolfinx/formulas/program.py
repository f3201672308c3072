"""Formulas as straight-line code, in which nothing is computed twice, with exact derivatives.

SymPy would take minutes for the Jacobian of a large cell model. This takes milliseconds.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from .sharing import Shared, from_leaves, operands
from .symbolic import NUMPY, OPERATIONS, Operations, operation_of

type Value = int  # the number of the step that makes it
type Slopes = dict[Value, Value]  # the derivatives that are not 0

_NUMPY: Operations = {**NUMPY, "Inverse": np.reciprocal}
_FLAT = ("Less", "Equal", "Floor")


class Step(NamedTuple):
    operation: str
    operands: tuple[Value, ...] = ()
    literal: Any = None  # of an "input", its symbol; of a "number", its value


class Program:
    """Sums and products take constants first, then what depends on `voltage` alone, then the rest.

    That makes the parts that can be computed beforehand as large as they can be.
    """

    def __init__(self, constants: Iterable[sympy.Symbol], voltage: sympy.Symbol | None = None):
        self.steps: list[Step] = []
        self.stages: list[int] = []  # 0 for a constant, 1 for a function of the voltage, else 2
        self._constants, self._voltage = set(constants), voltage
        self._made: dict[Step, Value] = {}
        self._known: dict[sympy.Expr, Value] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def __getstate__(self) -> dict[str, Any]:
        """SymPy's expressions are slow to load, and `of` finds the same steps without them."""
        return vars(self) | {"_known": {}}

    def _step(self, step: Step, stage: int) -> Value:
        if step not in self._made:
            self._made[step] = len(self.steps)
            self.steps.append(step)
            self.stages.append(stage)
        return self._made[step]

    def number(self, value: float) -> Value:
        return self._step(Step("number", literal=float(value)), 0)

    def input(self, symbol: sympy.Symbol) -> Value:
        stage = 0 if symbol in self._constants else 1 if symbol == self._voltage else 2
        return self._step(Step("input", literal=symbol), stage)

    def apply(self, operation: str, *values: Value) -> Value:
        if operation in ("Add", "Mul"):
            values = tuple(sorted(values))
            if operation == "Mul" and self.zero in values:
                return self.zero
            if values[0] == (self.zero if operation == "Add" else self.one):
                return values[1]
        if operation == "Where" and values[1] == values[2]:
            return values[1]
        if all(self.steps[value].operation == "number" for value in values):
            numbers = (np.float64(self.steps[value].literal) for value in values)
            with np.errstate(all="ignore"):
                return self.number(_NUMPY[operation](*numbers))
        return self._step(Step(operation, values), max(self.stages[value] for value in values))

    def sum(self, *terms: Value) -> Value:
        groups = [self._chain("Add", group) for group in self._by_stage(terms)]
        return self._chain("Add", [self.zero, *groups])

    def product(self, *above: Value, below: Sequence[Value] = ()) -> Value:
        """Each stage has one division."""
        inverses = [self.apply("Inverse", self._chain("Mul", x)) for x in self._by_stage(below)]
        groups = [self._chain("Mul", group) for group in self._by_stage([*above, *inverses])]
        return self._chain("Mul", [self.one, *groups])

    def difference(self, first: Value, second: Value) -> Value:
        return self.sum(first, self.negative(second))

    def negative(self, value: Value) -> Value:
        return self.apply("Mul", self.number(-1), value)

    def positive_part(self, value: Value) -> Value:
        return self.apply("Where", self.apply("Less", self.zero, value), value, self.zero)

    def _by_stage(self, values: Iterable[Value]) -> list[list[Value]]:
        ordered = sorted(values, key=lambda value: (self.stages[value], value))
        return [list(group) for _, group in itertools.groupby(ordered, self.stages.__getitem__)]

    def _chain(self, operation: str, values: Sequence[Value]) -> Value:
        return functools.reduce(functools.partial(self.apply, operation), values)

    def _power(self, base: Value, exponent: int) -> Value:
        if exponent == 1:
            return base
        half = self._power(base, exponent // 2)
        return self._chain("Mul", [half, half, *[base] * (exponent % 2)])

    def of(self, expression: sympy.Expr, known: dict[sympy.Expr, Value] | None = None) -> Value:
        known = self._known if known is None else known
        for part in from_leaves(expression, known.__contains__):
            known[part] = self._translated(part, known)
        return known[expression]

    def _translated(self, part: sympy.Expr, known: Mapping[sympy.Expr, Value]) -> Value:
        values = [known[operand] for operand in operands(part)]
        if part.is_Symbol:
            return self.input(part)
        if isinstance(part, Shared):
            return values[0]
        if part.is_Atom:
            return self.number(float(part) if part.is_real else np.nan)
        if part.is_Add:
            return self.sum(*values)
        if part.is_Pow and part.exp.is_Integer:
            power = self._power(values[0], abs(int(part.exp)))
            return power if part.exp > 0 else self.apply("Inverse", power)
        if part.is_Mul:
            # Two factors of the denominator share a division, unless they have their own anyway.
            steps = [self.steps[value] for value in values]
            below = [step.operands[0] for step in steps if step.operation == "Inverse"]
            above = (v for v in values if self.steps[v].operation != "Inverse")
            return self.product(*above, below=below)
        if (operation := operation_of(part)) == "Minimum":
            return self.apply("Where", self.apply("Less", *values[::-1]), *values[::-1])
        return self.apply(operation, *values)

    def needed_by(self, outputs: Iterable[Value], given: Iterable[Value] = ()) -> list[Value]:
        """Each after its operands and soon before its use. What is `given` is not looked into."""
        order: list[Value] = []
        seen, pending = set(given), [(value, False) for value in reversed(list(outputs))]
        while pending:
            value, is_ready = pending.pop()
            if is_ready:
                order.append(value)
            elif value not in seen:
                seen.add(value)
                pending.append((value, True))
                pending += [(operand, False) for operand in self.steps[value].operands]
        return order

    def derivatives(self, outputs: Sequence[Value], seeds: Slopes) -> list[Value]:
        """Along the direction in which the inputs change by their `seeds`."""
        slopes = dict(seeds)
        for value in self.needed_by(outputs):
            step = self.steps[value]
            if step.operation not in _FLAT and not slopes.keys().isdisjoint(step.operands):
                slopes[value] = self._slope(
                    value, [slopes.get(x, self.zero) for x in step.operands]
                )
        return [slopes.get(value, self.zero) for value in outputs]

    def _slope(self, value: Value, slopes: Sequence[Value]) -> Value:
        operation, values, _ = self.steps[value]
        if operation == "Add":
            return self.sum(*slopes)
        if operation == "Where":
            return self.apply("Where", values[0], *slopes[1:])
        if operation == "Mul":
            partials = values[::-1]
        elif operation == "Inverse":
            partials = (self.negative(self.apply("Mul", value, value)),)
        else:
            arguments, formulas = _partials(operation, len(values))
            known = dict(zip(arguments, values, strict=True))
            partials = tuple(self.of(formula, known) for formula in formulas)
        return self.sum(*map(functools.partial(self.apply, "Mul"), partials, slopes))

    def evaluate(self, outputs: Sequence[Value], inputs: Mapping[sympy.Symbol, Any]) -> list[Any]:
        """In NumPy. Each array is dropped after its last use."""
        results: dict[Value, Any] = {}
        order = self.needed_by(outputs)
        last_uses = {x: value for value in order for x in self.steps[value].operands}
        last_uses |= dict.fromkeys(outputs, -1)
        with np.errstate(all="ignore"):
            for value in order:
                operation, values, literal = self.steps[value]
                if values:
                    results[value] = _NUMPY[operation](*(results[x] for x in values))
                    for operand in {x for x in values if last_uses[x] == value}:
                        del results[operand]
                else:
                    known = inputs[literal] if operation == "input" else literal
                    results[value] = np.asarray(known, float)
        return [results[value] for value in outputs]


@functools.cache
def _partials(operation: str, count: int) -> tuple[list[sympy.Symbol], list[sympy.Expr]]:
    arguments = list(sympy.symbols(f"_argument:{count}"))
    return arguments, [OPERATIONS[operation](*arguments).diff(symbol) for symbol in arguments]
