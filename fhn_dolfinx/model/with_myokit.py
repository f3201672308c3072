"""CellML and .mmt files, through Myokit. It only parses here: nothing in a file is run."""

import contextlib
import functools
import importlib
import os
import warnings
from typing import Any

from ..errors import InputError
from ..process.cache import cache_folder
from .listing import Listing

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
def _myokit() -> Any:
    """Importing it writes its settings below the home folder, which a container may not have."""
    home = os.environ.get("HOME")
    if not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
        os.environ["HOME"] = str(cache_folder())
    try:
        for module in ("myokit.formats.cellml.v1", "myokit.formats.cellml.v2", "myokit.lib.guess"):
            importlib.import_module(module)
        return importlib.import_module("myokit")
    except ImportError as error:
        raise InputError("reading it needs Myokit. Run `pip install myokit`.") from error
    finally:
        os.environ.pop("HOME", None)
        os.environ.update({} if home is None else {"HOME": home})


def read_cellml(data: bytes) -> Listing:
    myokit = _myokit()
    from lxml import etree

    parser = etree.XMLParser(
        remove_comments=True,
        remove_pis=True,
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
    )
    try:
        root = etree.fromstring(data, parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"this is no valid XML: {error.msg}. Download the file again.") from error
    subset = root.getroottree().docinfo.internalDTD
    if (subset is not None and subset.entities()) or any(True for _ in root.iter(etree.Entity)):
        raise InputError("it uses XML entities, which could name other files. Write them out.")
    cellml, namespace = myokit.formats.cellml, etree.QName(root).namespace
    versions = {cellml.NS_CELLML_1_0: cellml.v1, cellml.NS_CELLML_1_1: cellml.v1}
    versions[cellml.NS_CELLML_2_0] = cellml.v2
    if namespace not in versions:
        raise InputError("this is no CellML 1.0, 1.1 or 2.0. Export the model as one of those.")
    if root.find(f"{{{namespace}}}import") is not None:
        raise InputError(
            "it imports other files, which Myokit cannot follow. Flatten it into one file, "
            "with OpenCOR or libCellML."
        )
    with _explained(myokit):
        model = versions[namespace].CellMLParser().parse(root)
        model.validate()
        return _listing(myokit, model.myokit_model())


def read_mmt(text: str) -> Listing:
    """Its protocol and its script are left aside."""
    myokit = _myokit()
    lines = text.splitlines(keepends=True)
    others = (n for n, line in enumerate(lines) if line.strip() in ("[[protocol]]", "[[script]]"))
    with _explained(myokit):
        return _listing(myokit, myokit.parse_model(lines[: next(others, None)] or [""]))


@contextlib.contextmanager
def _explained(myokit: Any) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except RecursionError as error:
        raise InputError("its equations are nested too deeply. Name their parts.") from error
    except myokit.MyokitError as error:
        raise InputError(f"Myokit cannot use it: {str(error)[:300].rstrip('.')}.") from error
    except (ValueError, LookupError, ArithmeticError, TypeError, AttributeError) as error:
        raise InputError("Myokit cannot make a model of it. Check it in Myokit's IDE.") from error


def _listing(myokit: Any, model: Any) -> Listing:
    guess, time = myokit.lib.guess, model.time()
    listing = Listing(time=time and time.qname())
    if time is not None and time.unit() not in (None, myokit.units.dimensionless):
        listing.milliseconds = _factor(myokit, time.unit(), myokit.units.ms) or 1.0
    for variable in model.variables(deep=True, sort=True):
        name = variable.qname()
        if variable.is_state():
            listing.rates[name] = _formula(variable.rhs())
            listing.initial[name] = _formula(variable.initial_value())
        elif variable.binding() in ("pace", "diffusion_current"):
            listing.definitions[name] = "0"
        elif variable is not time and variable.rhs() is not None:
            listing.definitions[name] = _formula(variable.rhs())
        if variable.unit() is not None and variable.unit() != myokit.units.dimensionless:
            listing.units[name] = str(variable.unit()).strip("[]")
            if factor := _factor(myokit, variable.unit(), myokit.units.mV):
                listing.millivolts[name] = factor
    listing.rates = {state.qname(): listing.rates[state.qname()] for state in model.states()}
    voltage, stimulus = guess.membrane_potential(model), guess.stimulus_current(model)
    # Myokit would settle for any state at all.
    if voltage is not None and (
        voltage.qname() in listing.millivolts
        or voltage.label() == "membrane_potential"
        or voltage.meta.get("oxmeta") == "membrane_voltage"
        or voltage.name().lower() in ("v", "vm", "v_m", "u")
    ):
        listing.voltage = voltage.qname()
    listing.stimulus = None if stimulus is None else stimulus.qname()
    return listing


def _factor(myokit: Any, unit: Any, target: Any) -> float | None:
    if not myokit.Unit.can_convert(unit, target):
        return None
    return float(f"{float(myokit.Unit.conversion_factor(unit, target)):.12g}")


def _formula(expression: Any) -> str:
    kind = type(expression).__name__
    if kind == "Number":
        return repr(float(expression.eval()))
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
