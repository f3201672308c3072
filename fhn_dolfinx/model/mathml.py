"""Content MathML as formulas, with the meanings of chapter 4 of MathML 2.0.

It has every element that CellML 1.0, 1.1 and 2.0 list. A checkpoint knows its model by this text,
so another spelling of an operator would keep stored runs from continuing.
"""

import functools
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

from ..errors import InputError
from ..formulas.parsing import MAX_LENGTH
from .listing import INFINITY, NOT_A_NUMBER, number

NAMESPACE = "{http://www.w3.org/1998/Math/MathML}"
_MAX_TEXT = 10**6  # some operators repeat their operands, so nesting them could fill the memory
_REAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_CONSTANTS = {
    **{"true": "1.0", "false": "0.0", "pi": repr(math.pi), "exponentiale": "exp(1.0)"},
    **{"infinity": INFINITY, "notanumber": NOT_A_NUMBER},
}
_CHAINS = {"plus": "+", "minus": "-", "times": "*", "divide": "/", "and": "and", "or": "or"}
_RELATIONS = {"eq": "==", "neq": "!=", "gt": ">", "lt": "<", "geq": ">=", "leq": "<="}
_UNARY = {
    **{name: name + "({0})" for name in ("exp", "abs", "floor", "sin", "cos", "tan")},
    **{"arc" + name: "a" + name + "({0})" for name in ("sin", "cos", "tan")},
    **{"ln": "log({0})", "log": "log10({0})", "root": "sqrt({0})", "ceiling": "ceil({0})"},
    **{"minus": "-({0})", "not": "not ({0})"},
    **dict.fromkeys(("plus", "times", "and", "or", "xor", "min", "max"), "{0}"),
    **{name: name + "({0})" for name in ("sinh", "cosh", "tanh")},
    # Below 1e-5 the logarithm has fewer digits than the first term of the series.
    "arcsinh": "where(abs({0}) < 1e-5, {0}, sign({0})*log(abs({0}) + hypot({0}, 1)))",
    "arccosh": "log(({0}) + (sqrt((({0}) * ({0})) - (1.0))))",
    "arctanh": "(0.5) * (log(((1.0) + ({0})) / ((1.0) - ({0}))))",
}
# Fingerprints keep these spellings of an earlier release. They overflow, so nothing else uses them.
_FIRST_SPELLINGS = {
    "sinh": "(0.5) * ((exp({0})) - (exp(-({0}))))",
    "cosh": "(0.5) * ((exp({0})) + (exp(-({0}))))",
    "tanh": "(1.0) - ((2.0) / ((exp((2.0) * ({0}))) + (1.0)))",
    "1/sinh": "(2.0) / ((exp({0})) - (exp(-({0}))))",
    "1/cosh": "(2.0) / ((exp({0})) + (exp(-({0}))))",
    "1/tanh": "((exp((2.0) * ({0}))) + (1.0)) / ((exp((2.0) * ({0}))) - (1.0))",
}
_RESPELT = re.compile(rf"\b({'|'.join(_FIRST_SPELLINGS)})\(")
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_UNARY |= {name: f"(1.0) / ({other}({{0}}))" for name, other in _RECIPROCALS.items()}
_UNARY |= {name + "h": f"1/{other}h({{0}})" for name, other in _RECIPROCALS.items()}
_RECIPROCALS |= {name + "h": other + "h" for name, other in _RECIPROCALS.items()}
_UNARY |= {
    "arc" + name: _UNARY["arc" + other].format("(1.0) / ({0})")
    for name, other in _RECIPROCALS.items()
}
_BINARY = {
    "power": "({0}) ^ ({1})",
    "log": "log({0})/log({1})",
    "min": "where(({0}) < ({1}), {0}, {1})",
    "max": "where(({0}) > ({1}), {0}, {1})",
    "rem": "sign({0})*(abs({0}) % abs({1}))",
    "quotient": "sign(({0})/({1}))*floor(abs(({0})/({1})))",
    "implies": "not ({0}) or ({1})",
    "equivalent": "({0}) == ({1})",
}
_QUALIFIERS = {"root": "degree", "log": "logbase"}


def tag(element: Any) -> str:
    return str(element.tag).removeprefix(NAMESPACE)


def children(element: Any) -> list[Any]:
    """Without annotations, and without the <semantics> that attaches them."""
    return [
        part
        for child in element
        if tag(child) not in ("annotation", "annotation-xml")
        for part in (children(child) if tag(child) == "semantics" else [child])
    ]


def name_in(element: Any) -> str | None:
    return (element.text or "").strip() if tag(element) == "ci" else None


def derivative_in(element: Any) -> tuple[str, str] | None:
    """The names of x and t, if the element is dx/dt."""
    parts = children(element)
    if tag(element) != "apply" or not parts or tag(parts[0]) != "diff":
        return None
    degrees = [children(degree) for degree in element.iter(NAMESPACE + "degree")]
    if any(len(x) != 1 or tag(x[0]) != "cn" or _number(x[0]) != 1 for x in degrees):
        raise _refused(element, "only first derivatives can be used. Add a state for each order")
    bound = [x for part in parts if tag(part) == "bvar" for x in children(part)]
    names = [name_in(x) for x in (*parts[1:], *bound) if tag(x) not in ("bvar", "degree")]
    if len(names) != 2 or not bound or not names[0] or not names[1]:
        raise _refused(element, "<diff> takes a <bvar> and one variable. Name the expression")
    return names[0], names[1]


def formula(element: Any, variable: Callable[[str], str], rate: Callable[[str, str], str]) -> str:
    """`variable` gives the formula for a name, and `rate` that for the names in a derivative."""

    def text(element: Any) -> str:
        kind, parts = tag(element), children(element)
        if (name := name_in(element)) is not None:
            return variable(name)
        if kind == "cn":
            return number(_number(element))
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if names := derivative_in(element):
            return f"({rate(*names)})"
        if kind == "piecewise":
            return piecewise(element)
        if kind == "apply" and len(parts) == 1:
            return text(parts[0])
        if kind != "apply" or not parts:
            raise _refused(element, f"<{kind}> has no meaning here in CellML. Write it otherwise")
        operator, *operands = parts
        qualifiers = [x for x in operands if tag(x) == _QUALIFIERS.get(tag(operator))]
        plain = [x for x in operands if x not in qualifiers]
        if tag(operator) in _QUALIFIERS and len(plain) != 1:
            raise _refused(element, f"<{tag(operator)}> takes one operand. Correct it")
        texts = [text(x) for x in (*plain, *(x for part in qualifiers for x in children(part)))]
        if sum(map(len, texts)) > _MAX_TEXT:
            raise _refused(element, "the equation is too long. Name its parts")
        if not (result := texts and _applied(tag(operator), texts, is_sum=_is_sum(plain[0]))):
            problem = f"CellML has no <{tag(operator)}> of {len(texts)} operand(s)"
            raise _refused(element, f"{problem}. Write it otherwise")
        return result

    def piecewise(element: Any) -> str:
        parts = children(element)
        pieces = [children(x) for x in parts if tag(x) == "piece" and len(children(x)) == 2]
        last = [children(x) for x in parts if tag(x) == "otherwise" and len(children(x)) == 1]
        if not parts or len(pieces) + len(last[:1]) != len(parts):
            raise _refused(element, "<piecewise> takes pairs of a value and a condition")
        heads = "".join(f"where({text(condition)}, {text(value)}, " for value, condition in pieces)
        return heads + (text(last[0][0]) if last else "0.0") + ")" * len(pieces)

    return text(element)


def as_first_spelt(text: str) -> str:
    """A formula as the fingerprints in stored checkpoints have it, if it could be in one."""
    while len(text) <= MAX_LENGTH and (call := _RESPELT.search(text)):
        rest = text[call.end() :]
        depths = itertools.accumulate((x == "(") - (x == ")") for x in rest)
        end = next(index for index, depth in enumerate(depths) if depth < 0)
        text = text[: call.start()] + _FIRST_SPELLINGS[call[1]].format(rest[:end]) + rest[end + 1 :]
    return text


def has_open_piecewise(element: Any) -> bool:
    """Whether it has one without <otherwise>, which `formula` makes 0 where no piece applies."""
    choices = element.iter(NAMESPACE + "piecewise")
    return any("otherwise" not in map(tag, children(choice)) for choice in choices)


def _is_sum(element: Any) -> bool:
    parts = children(element)
    return tag(element) == "apply" and len(parts) > 2 and tag(parts[0]) in ("plus", "minus")


def _applied(operator: str, operands: list[str], *, is_sum: bool) -> str | None:
    """`is_sum` tells of the first operand. Long sums get no brackets, which count as nesting."""
    first, *others = operands
    if not others:
        return (
            _factorial(first) if operator == "factorial" else _UNARY.get(operator, "").format(first)
        )
    if operator in ("plus", "minus"):
        terms = "".join(f" {_CHAINS[operator]} ({term})" for term in others)
        return (first if is_sum else f"({first})") + terms
    if operator in _CHAINS:
        return functools.reduce(lambda a, b: f"({a}) {_CHAINS[operator]} ({b})", operands)
    if operator in _RELATIONS:
        pairs = (itertools.combinations(operands, 2), itertools.pairwise(operands))
        return " and ".join(
            f"({a}) {_RELATIONS[operator]} ({b})" for a, b in pairs[operator != "neq"]
        )
    if operator == "xor":
        return f"({' + '.join(f'(({x}) != 0)' for x in operands)}) % 2"
    if len(others) > 1:
        return f"{operator}({', '.join(operands)})" if operator in ("min", "max") else None
    if operator == "log" and others == ["10.0"]:
        return _UNARY["log"].format(first)
    return _root(*operands) if operator == "root" else _BINARY.get(operator, "").format(*operands)


def _root(radicand: str, degree: str) -> str:
    """An odd root of a negative number is real."""
    plain, odd = (
        f"({radicand}) ^ ((1.0) / ({degree}))",
        f"sign({radicand})*abs({radicand})^(1/({degree}))",
    )
    if not _REAL.fullmatch(degree):
        return f"where(({degree}) % 2 == 1, {odd}, {plain})"
    return f"sqrt({radicand})" if degree == "2.0" else odd if float(degree) % 2 == 1 else plain


def _factorial(operand: str) -> str:
    """Stirling's series, rounded. It is exact up to 15!, and has 13 digits beyond."""
    n = f"max({operand}, 1)"
    series = f"1/(12*{n}) - 1/(360*{n}^3) + 1/(1260*{n}^5) - 1/(1680*{n}^7)"
    value = f"floor(0.5 + sqrt(2*pi*{n})*({n}/exp(1))^{n}*exp({series}))"
    return f"where(({operand}) == floor(abs({operand})), {value}, {NOT_A_NUMBER})"


def _number(element: Any) -> float:
    parts = [(text or "").strip() for text in (element.text, *(sep.tail for sep in element))]
    try:
        match element.get("type", "real"), parts, int(element.get("base", 10)):
            case "real" | "double", [digits], 10 if _REAL.fullmatch(digits):
                return float(digits)
            case "real" | "integer", [digits], base:
                whole, _, fraction = digits.partition(".")
                return float(int(whole + fraction, base) / base ** len(fraction))
            case "e-notation", [mantissa, exponent], 10:
                return float(f"{mantissa}e{exponent}")
            case "rational", [numerator, denominator], base:
                return int(numerator, base) / int(denominator, base)
    except (ValueError, ArithmeticError):
        pass
    raise _refused(element, f'"{" ".join(parts)[:40]}" is no real number. Correct it')


def _refused(element: Any, reason: str) -> InputError:
    return InputError(f"line {element.sourceline}: {reason}.")
