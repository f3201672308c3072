""".ode files, through the parser of gotranx. Its tree is read as it stands, and nothing is run."""

import re
from typing import Any

from ..errors import InputError
from .listing import MILLISECONDS, MILLIVOLTS, Listing, number

_SPELLINGS = {
    **dict.fromkeys(("msec", "millisecond", "milliseconds", "kHz"), "ms"),
    **dict.fromkeys(("sec", "second", "seconds", "Hz", "hertz"), "s"),
    **{"millivolt": "mV", "volt": "V"},
}
_FUNCTIONS = {
    **{"Lt": "({} < {})", "Gt": "({} > {})", "Le": "({} <= {})", "Ge": "({} >= {})"},
    **{"Eq": "({} == {})", "Not": "(not {})", "Conditional": "where({}, {}, {})"},
}


def read_ode(text: str) -> Listing:
    try:
        from gotranx.parser import Parser
        from lark.exceptions import UnexpectedInput
    except ImportError as error:
        raise InputError(
            "reading .ode files needs gotranx. Run `pip install gotranx`, or use CellML."
        ) from error
    try:
        return _listing(Parser(parser="lalr").parse(text))
    except UnexpectedInput as error:
        line = text.split("\n")[max(error.line, 0) - 1].strip()
        unknown = re.search(r"\b(tanh|sinh|cosh)\s*\(", line)
        advice = f"It has no {unknown[1]}: write that with exp." if unknown else "Correct it."
        raise InputError(
            f'gotranx cannot parse line {error.line}, "{line[:80]}". {advice}'
        ) from error


def _listing(tree: Any) -> Listing:
    listing, seen = Listing(time=" time "), set()  # no variable can have this name
    for block in tree.children:
        for entry in _subtrees(block, "param", "scalarparam", "assignment"):
            name, value, *more = entry.children
            if (name := str(name)) in seen:
                raise InputError(f"{name} is defined twice. Remove one.")
            seen.add(name)
            is_state = block.data == "states"
            (listing.initial if is_state else listing.definitions)[name] = _formula(value)
            if entry.data == "scalarparam" and more[0] not in (
                None,
                '""',
                '"1"',
                '"dimensionless"',
            ):
                listing.units[name] = more[0].strip('"')
    for name in listing.initial:
        if f"d{name}_dt" not in listing.definitions:
            raise InputError(f"the state {name} has no equation. Add d{name}_dt.")
        listing.rates[name] = f"{{d{name}_dt}}"
    for name in {"t", "time"} - seen:
        listing.definitions[name] = "{ time }"
    units = {name: _SPELLINGS.get(unit, unit) for name, unit in listing.units.items()}
    listing.to_millivolts = {x: MILLIVOLTS[units[x]] for x in units if units[x] in MILLIVOLTS}
    # The format does not declare the unit of time. Those of the quantities in use may show it.
    used = [units.get(name, "") for name in listing.needed_by(listing.rates.values())]
    words = [[_SPELLINGS.get(x, x) for x in re.findall("[A-Za-z]+", unit)] for unit in used]
    # Times and rates say more than compound units, in which a second may belong to a constant.
    telling = [x for x in words if len(x) == 1 and x[0] in MILLISECONDS] or words
    listing.time_hints = {MILLISECONDS[x] for unit in telling for x in unit if x in MILLISECONDS}
    return listing


def _subtrees(tree: Any, *kinds: str) -> list[Any]:
    if not hasattr(tree, "data"):
        return []
    if tree.data in kinds:
        return [tree]
    return [found for child in tree.children for found in _subtrees(child, *kinds)]


def _formula(tree: Any) -> str:
    if not hasattr(tree, "data"):
        return str(tree)
    head, *others = tree.children
    if tree.data == "variable":
        return f"{{{head}}}"
    if tree.data == "scientific":
        return number(float(head))
    if tree.data not in ("func", "logicalfunc"):
        return f"({('^' if tree.data == 'power' else ' ').join(map(_formula, tree.children))})"
    arguments = list(map(_formula, others))
    if head in ("And", "Or"):
        return f"({f' {head.lower()} '.join(arguments)})"
    if head == "ContinuousConditional" and len(others) == 4 and len(others[0].children) == 3:
        relation, left, right = map(_formula, others[0].children)
        below, above = arguments[1:3] if relation in ("Lt", "Le") else arguments[2:0:-1]
        share = f"(1/(1 + exp(({left} - {right})/{arguments[3]})))"
        return f"({below}*{share} + {above}*(1 - {share}))"
    if head not in _FUNCTIONS:
        return f"{head.lower()}({', '.join(arguments)})"
    if _FUNCTIONS[head].count("{}") != len(arguments):
        raise InputError(f"{head} has the wrong number of arguments.")
    return _FUNCTIONS[head].format(*arguments)
