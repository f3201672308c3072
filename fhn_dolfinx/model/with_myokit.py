""".mmt files and units, through Myokit. It only parses here: nothing in a file is run."""

import contextlib
import functools
import importlib
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from ..process.cache import cache_folder
from .listing import Listing, number

_INFIX = {
    **{"Plus": "+", "Minus": "-", "Multiply": "*", "Divide": "/", "Remainder": "%", "Power": "^"},
    **{"Equal": "==", "NotEqual": "!=", "More": ">", "Less": "<", "MoreEqual": ">="},
    **{"LessEqual": "<=", "And": "and", "Or": "or"},
}
_TEMPLATES = {
    "PrefixPlus": "{}",
    "PrefixMinus": "-({})",
    "Not": "not ({})",
    "Quotient": "floor(({})/({}))",
    **{
        name: name.lower() + "({})"
        for name in "Sqrt Sin Cos Tan ASin ACos ATan Exp Log Log10 Floor Ceil Abs".split()  # noqa: SIM905
    },
}


@functools.cache
def import_myokit() -> Any:
    """Importing it writes its settings below the home folder, which a container may not have."""
    home = os.environ.get("HOME")
    if not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
        os.environ["HOME"] = str(cache_folder())
    try:
        for module in ("myokit.formats.cellml.v1", "myokit.formats.cellml.v2"):
            importlib.import_module(module)
        return importlib.import_module("myokit")
    except ImportError as error:
        raise InputError("reading it needs Myokit. Run `pip install myokit`.") from error
    finally:
        os.environ.pop("HOME", None)
        os.environ.update({} if home is None else {"HOME": home})


def read_mmt(text: str) -> Listing:
    """Its protocol and its script are left aside."""
    text = re.split(r"(?m)^\s*\[\[(?:protocol|script)\]\]", text, maxsplit=1)[0]
    listing = Listing()
    with explained(listing.warnings):
        _read(import_myokit().parse_model(text.splitlines(keepends=True) or [""]), listing)
    return listing


@contextlib.contextmanager
def explained(notes: list[str], needless: str | None = None) -> Iterator[None]:
    """Myokit's errors become ours. Its warnings go to `notes`, but for those of a pattern."""
    myokit = import_myokit()
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except myokit.MyokitError as error:
        raise InputError(f"Myokit cannot use it: {str(error)[:300].rstrip('.')}.") from error
    except (ValueError, LookupError, ArithmeticError, TypeError, AttributeError) as error:
        raise InputError("Myokit cannot make a model of it. Check it in Myokit's IDE.") from error
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        if not (needless and re.search(needless, text)):
            notes.append(f"Myokit warns: {text}")


def _read(model: Any, listing: Listing) -> None:
    if (time := model.time()) is not None:
        listing.time = time.qname()
        listing.to_milliseconds = milliseconds_in(time.unit() or time.rhs().eval_unit())
    for variable in model.variables(deep=True, sort=True):
        name, labels = variable.qname(), {variable.label(), variable.meta.get("oxmeta")}
        if variable.is_state():
            listing.rates[name] = _formula(variable.rhs())
            listing.initial[name] = _formula(variable.initial_value())
        elif variable.binding() in ("pace", "diffusion_current"):
            listing.definitions[name] = "0"
            listing.pace = name if variable.binding() == "pace" else listing.pace
        elif variable is not time and variable.rhs() is not None:
            listing.definitions[name] = _formula(variable.rhs())
        if variable.unit() is not None:
            add_unit(listing, name, variable.unit())
        if labels & {"membrane_potential", "membrane_voltage"}:
            listing.voltage = name
        if labels & {"stimulus_current", "membrane_stimulus_current"}:
            listing.stimulus = name
    listing.rates = {state.qname(): listing.rates[state.qname()] for state in model.states()}


def add_unit(listing: Listing, name: str, unit: Any) -> None:
    units = import_myokit().units
    if unit != units.dimensionless:
        listing.units[name] = str(unit).strip("[]")
    if factor := _factor(unit, units.mV):
        listing.to_millivolts[name] = factor
    if any(_factor(unit, units.A / per) for per in (units.dimensionless, units.F, units.m**2)):
        listing.currents.add(name)


def milliseconds_in(unit: Any) -> float | None:
    return None if unit is None else _factor(unit, import_myokit().units.ms)


def _factor(unit: Any, target: Any) -> float | None:
    if not unit.can_convert(unit, target):
        return None
    return float(f"{float(unit.conversion_factor(unit, target)):.12g}")


def _formula(expression: Any) -> str:
    kind = type(expression).__name__
    if kind == "Number":
        return number(float(expression.eval()))
    if kind == "Name":
        return f"{{{expression.var().qname()}}}"
    if kind == "Derivative":
        return f"({_formula(expression.var().rhs())})"
    operands = [_formula(operand) for operand in expression]
    if kind in _INFIX:
        is_chain = {kind, type(expression[0]).__name__} <= {"Plus", "Minus"}
        left = operands[0] if is_chain else f"({operands[0]})"
        return f"{left} {_INFIX[kind]} ({operands[1]})"
    if kind in ("If", "Piecewise"):
        *cases, otherwise = operands
        heads = (f"where({a}, {b}, " for a, b in zip(cases[::2], cases[1::2], strict=True))
        return "".join(heads) + otherwise + ")" * (len(cases) // 2)
    if kind == "Log" and len(operands) == 2:
        return "log({})/log({})".format(*operands)
    if kind not in _TEMPLATES:
        raise InputError(f"it uses {kind}, which has no place in an ordinary equation.")
    return _TEMPLATES[kind].format(*operands)
