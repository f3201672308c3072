"""Formulas: text is parsed against a list of allowed nodes, and never run."""

import ast
import functools
import keyword
import math
import re
import warnings
from collections.abc import Callable, Iterable

import sympy

from ..errors import InputError, suggestion
from .sharing import shared
from .symbolic import (
    SMOOTH_FUNCTIONS,
    Absolute,
    Equal,
    Floor,
    Less,
    Log,
    Minimum,
    Power,
    Root,
    Where,
    evaluate,
)

MAX_LENGTH = 10_000
MAX_DEPTH = 60
_MAX_INTEGER_POWER = 64

type FormulaText = float | str


def _maximum(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    return -Minimum(-a, -b)


def _modulo(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    a, b = shared(a), shared(b)
    return a - b * Floor(a / b)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_number and exponent.is_number:
        return sympy.Float(math.pow(float(base), float(exponent)), 17)
    if exponent.is_number and abs(exponent) <= _MAX_INTEGER_POWER and float(exponent) % 1 == 0:
        return base ** sympy.Integer(int(exponent))
    return Root(base) if exponent.is_number and float(exponent) == 0.5 else Power(base, exponent)


# name: (number of arguments, or None for two or more; the function)
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., sympy.Expr]]] = {
    **{name: (2 if name == "atan2" else 1, f) for name, f in SMOOTH_FUNCTIONS.items()},
    "sqrt": (1, Root),
    "ln": (1, Log),
    "log10": (1, lambda a: Log(a) / math.log(10)),
    "abs": (1, Absolute),
    "sign": (1, lambda a: Less(0, shared(a)) - Less(shared(a), 0)),
    "floor": (1, Floor),
    "ceil": (1, lambda a: -Floor(-a)),
    "mod": (2, _modulo),
    "pow": (2, _power),
    "hypot": (None, lambda *parts: Root(sum(part**2 for part in parts))),
    "min": (None, lambda *parts: functools.reduce(Minimum, parts)),
    "max": (None, lambda *parts: functools.reduce(_maximum, parts)),
    "where": (3, Where),
}
_COMPARISONS: dict[type, Callable[[sympy.Expr, sympy.Expr], sympy.Expr]] = {
    ast.Lt: Less,
    ast.Gt: lambda a, b: Less(b, a),
    ast.LtE: lambda a, b: 1 - Less(b, a),
    ast.GtE: lambda a, b: 1 - Less(a, b),
    ast.Eq: Equal,
    ast.NotEq: lambda a, b: 1 - Equal(a, b),
}
_RESERVED = {"x", "y", "z", "t", "pi", "probe", *_FUNCTIONS, *keyword.kwlist} - {"lambda"}
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
# A keyword in Python, and a common parameter in models.
_LAMBDA = "λ_"


def is_free_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and name not in _RESERVED


def check_name(name: str) -> None:
    """Refuse a field's or a parameter's name that a formula, a file or a kernel cannot hold."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} is no valid name. Use letters, digits and _, starting with a letter."
        )
    if name in _RESERVED:
        raise InputError(f'the name "{name}" is reserved. Choose another.')


def words_in(formula: FormulaText) -> set[str]:
    """Everything in a formula that could be a name."""
    return set(re.findall(r"\b[A-Za-z]\w*", formula)) if isinstance(formula, str) else set()


def parse(formula: FormulaText, names: Iterable[str]) -> sympy.Expr:
    """The expression that a formula stands for. It may use `names` and pi."""
    known = names if isinstance(names, set) else set(names)
    try:
        return _parsed(formula, frozenset(words_in(formula) & known))
    except InputError:
        return _parsed(formula, frozenset(known))  # to fail again, and suggest from all names


@functools.lru_cache(maxsize=2**13)  # a case is loaded several times on its way to a run
def _parsed(formula: FormulaText, names: frozenset[str]) -> sympy.Expr:
    try:
        if not isinstance(formula, str):
            return _folded(sympy.Float(formula, 17))
        return _Builder(set(names)).build(_syntax_tree(formula), depth=0)
    except (ArithmeticError, ValueError, TypeError) as error:
        raise InputError(
            f"{_quoted(formula)} has a part that is no finite real number. Look for a division "
            "by zero, a root or logarithm of a negative number, or a huge power."
        ) from error


def _quoted(formula: FormulaText) -> str:
    text = str(formula)
    return f'"{text}"' if len(text) < 80 else f'"{text[:76]}..."'


def _syntax_tree(formula: str) -> ast.expr:
    if len(formula) > MAX_LENGTH:
        raise InputError(
            f"the formula is longer than the limit of {MAX_LENGTH} characters. "
            "Name its parts in model.parameters."
        )
    text = " ".join(formula.split()).replace("^", "**").replace("−", "-").replace("–", "-")
    if "#" in text or "\0" in text:
        raise InputError(f"{_quoted(formula)} holds a character that has no place in a formula.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(re.sub(r"\blambda\b", _LAMBDA, text), mode="eval").body
    except SyntaxError as error:
        raise InputError(
            f"cannot read the formula {_quoted(formula)}: {error.msg}. "
            'A formula looks like "2*x + where(y < 1, 1, 0)".'
        ) from error
    except (RecursionError, MemoryError) as error:
        raise InputError(
            "the formula has too many terms in a row, or is nested too deeply. "
            "Name its parts in model.parameters."
        ) from error


def _folded(expression: sympy.Expr) -> sympy.Expr:
    """Constants become machine numbers at once, so that none can grow without bound."""
    if expression.free_symbols:
        if expression.has(sympy.zoo, sympy.nan, sympy.I):
            raise ArithmeticError
        return expression
    value = float(evaluate(expression, {}))
    if not math.isfinite(value):
        raise ArithmeticError
    return sympy.Float(value, 17) if value else sympy.S.Zero


def _is_true(expression: sympy.Expr) -> sympy.Expr:
    return expression if isinstance(expression, Less) else 1 - Equal(expression, 0)


class _Builder:
    def __init__(self, names: set[str]) -> None:
        self._names = names

    def build(self, node: ast.expr, depth: int) -> sympy.Expr:
        if depth > MAX_DEPTH:
            raise InputError(
                f"the formula is nested deeper than the limit of {MAX_DEPTH}. Simplify it."
            )
        return _folded(self._convert(node, functools.partial(self.build, depth=depth + 1)))

    def _convert(self, node: ast.expr, build: Callable[[ast.expr], sympy.Expr]) -> sympy.Expr:
        match node:
            case ast.Constant(value=int() | float() as value):
                return sympy.Float(float(value), 17)
            case ast.Name(id=name):
                return self._name("lambda" if name == _LAMBDA else name)
            case ast.UnaryOp(op=ast.USub()):
                return -build(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return build(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return Equal(build(node.operand), 0)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = _chain(node, ast.Add, ast.Sub)
                return sympy.Add(*(sign * build(term) for sign, term in terms))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                factors = _chain(node, ast.Mult, ast.Div)
                return sympy.Mul(*(build(factor) ** sign for sign, factor in factors))
            case ast.BinOp(op=ast.Pow()):
                return _power(build(node.left), build(node.right))
            case ast.BinOp(op=ast.Mod()):
                return _modulo(build(node.left), build(node.right))
            case ast.BoolOp(op=ast.And()):
                return sympy.Mul(*(_is_true(build(value)) for value in node.values))
            case ast.BoolOp(op=ast.Or()):
                return Less(0, sympy.Add(*(_is_true(build(value)) for value in node.values)))
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                first, *inner, last = map(build, (node.left, *node.comparators))
                sides = [first, *map(shared, inner), last]
                pairs = zip(node.ops, sides, sides[1:], strict=False)
                return sympy.Mul(*(_COMPARISONS[type(op)](a, b) for op, a, b in pairs))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return _function(name, len(node.args))(*map(build, node.args))
        raise InputError(
            f"{_quoted(ast.unparse(node))} is not allowed in a formula. Use numbers, names, "
            "+ - * / ^, comparisons, and, or, not, and functions such as exp(x) or where(c, a, b)."
        )

    def _name(self, name: str) -> sympy.Expr:
        if name == "pi":
            return sympy.Float(math.pi, 17)
        if name == "t" and name not in self._names:
            raise InputError('this formula may not depend on time. Remove "t".')
        if name not in self._names:
            raise InputError(
                f'unknown name "{name}". {suggestion(name, sorted({"pi", *self._names}))} '
                "Define new names in model.parameters."
            )
        return sympy.Symbol(name)


def _chain(node: ast.expr, plus: type, minus: type) -> list[tuple[int, ast.expr]]:
    """The signed operands of a + b − c ..., so that a long sum does not count as nesting."""
    operands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, (plus, minus)):
        operands.append((1 if isinstance(node.op, plus) else -1, node.right))
        node = node.left
    return [(1, node), *reversed(operands)]


def _function(name: str, given: int) -> Callable[..., sympy.Expr]:
    if name not in _FUNCTIONS:
        raise InputError(f'unknown function "{name}". {suggestion(name, sorted(_FUNCTIONS))}')
    count, function = _FUNCTIONS[name]
    if given != count and not (count is None and given >= 2):
        raise InputError(f"{name}() takes {count or 'two or more'} argument(s), not {given}.")
    return function
