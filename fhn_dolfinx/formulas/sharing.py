"""Parts of a formula that are used in several places, and walks that visit each part once.

SymPy treats an expression as a tree, whose size doubles each time that a part is used twice.
"""

import hashlib
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import sympy

_SMALL = 12  # nodes of a tree that is not worth sharing
_MADE: weakref.WeakValueDictionary[str, "Shared"] = weakref.WeakValueDictionary()


class Shared(sympy.AtomicExpr):
    """SymPy takes it for an atom. Its own `xreplace`, `has` and `atoms` do not look inside."""

    is_commutative = True
    name: str
    definition: sympy.Expr
    derivatives: dict[sympy.Symbol, sympy.Expr]

    def __new__(cls, definition: sympy.Expr) -> "Shared":
        # SymPy sorts sums by this, so it must be the same in every process.
        digest = hashlib.sha256(spelling(definition).encode()).hexdigest()[:32]
        if (self := _MADE.get(digest)) is None:
            self = _MADE[digest] = super().__new__(cls)
            self.definition, self.name = definition, f"_{digest}"
            self._symbols, self.derivatives = frozenset(definition.free_symbols), {}
        return self

    def __getnewargs__(self) -> tuple[sympy.Expr]:
        return (self.definition,)

    def _hashable_content(self) -> tuple[str]:
        return (self.name,)

    def _sympystr(self, _: Any) -> str:
        return self.name

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        return set(self._symbols)

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        def is_known(part: sympy.Expr) -> bool:
            if isinstance(part, Shared) and symbol not in part.free_symbols:
                part.derivatives[symbol] = sympy.S.Zero
            return isinstance(part, Shared) and symbol in part.derivatives

        for part in from_leaves(self, is_known):
            if isinstance(part, Shared):
                part.derivatives[symbol] = shared(part.definition.diff(symbol))
        return self.derivatives[symbol]

    def _eval_derivative_n_times(self, symbol: sympy.Symbol, n: int) -> sympy.Expr:
        return self._eval_derivative(symbol).diff(symbol, n - 1)


def spelling(expression: sympy.Expr) -> str:
    """It differs for any two expressions. SymPy's own text is slow, and rounds the numbers."""
    if isinstance(expression, Shared):
        return expression.name
    if expression.is_Symbol:
        return str(expression.name)
    if expression.is_Atom:
        return repr(float(expression)) if expression.is_Float else str(expression)
    return f"{type(expression).__name__}({','.join(map(spelling, expression.args))})"


def shared(expression: sympy.Expr) -> sympy.Expr:
    """The same value, in a form that may be used any number of times."""
    pending, size = [expression], 0
    while pending and size <= _SMALL:
        pending += pending.pop().args
        size += 1
    return Shared(expression) if size > _SMALL and expression.free_symbols else expression


def operands(part: sympy.Expr) -> tuple[sympy.Expr, ...]:
    return (part.definition,) if isinstance(part, Shared) else part.args


def rebuilt(part: sympy.Expr, new: Sequence[sympy.Expr]) -> sympy.Expr:
    """The same operation on new operands."""
    if tuple(new) == operands(part):
        return part
    return shared(new[0]) if isinstance(part, Shared) else part.func(*new)


def parts(*expressions: sympy.Expr) -> Iterator[sympy.Expr]:
    seen, pending = set(), list(expressions)
    while pending:
        if (part := pending.pop()) not in seen:
            seen.add(part)
            pending += operands(part)
            yield part


def from_leaves(
    expression: sympy.Expr, is_known: Callable[[sympy.Expr], bool]
) -> Iterator[sympy.Expr]:
    """Each part that is not known, after its operands. No depth is too great for it."""
    seen, pending = set(), [(expression, False)]
    while pending:
        part, is_ready = pending.pop()
        if is_ready:
            yield part
        elif part not in seen and not is_known(part):
            seen.add(part)
            pending.append((part, True))
            pending += [(operand, False) for operand in reversed(operands(part))]


def substituted(expression: sympy.Expr, values: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    known = dict(values)
    for part in from_leaves(expression, known.__contains__):
        known[part] = rebuilt(part, [known[operand] for operand in operands(part)])
    return known[expression]
