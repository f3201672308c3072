"""A model file's variables as a reader found them, and the kinetics that they make."""

import graphlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy

from ..errors import InputError, located, suggestion
from ..formulas.parsing import is_free_name, parse
from ..formulas.sharing import shared, substituted
from ..formulas.symbolic import T, evaluate
from .definition import VOLTAGE, Definition

_REFERENCE = re.compile(r"\{([^}]*)\}")
_NEAR_ZERO = 5.0  # mV. Only a model that rests there can have the sign convention of 1952
_KICK = 30.0  # mV: enough to fire any nerve


@dataclass
class Listing:
    """Formulas refer to variables as {full.name}."""

    definitions: dict[str, str] = field(default_factory=dict)
    rates: dict[str, str] = field(default_factory=dict)
    initial: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    millivolts: dict[str, float] = field(default_factory=dict)  # in the unit of each voltage
    milliseconds: float = 1.0  # in the unit of the time
    time: str | None = None
    voltage: str | None = None
    stimulus: str | None = None

    def find(self, name: str, key: str) -> str:
        """The full name that a full or a short one stands for."""
        names = [*self.rates, *self.definitions]
        found = [full for full in names if full == name] or [n for n in names if _short(n) == name]
        if len(found) > 1:
            raise InputError(f'{key}: several variables are called "{name}": {", ".join(found)}.')
        if not found:
            raise InputError(f'{key}: the file has no "{name}". {suggestion(name, names)}')
        return found[0]

    def needed_by(self, formulas: Iterable[str]) -> set[str]:
        needed: set[str] = set()
        pending = [name for formula in formulas for name in _REFERENCE.findall(formula)]
        while pending:
            if (name := pending.pop()) not in needed:
                needed.add(name)
                pending += _REFERENCE.findall(self.definitions.get(name, ""))
        return needed


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def _identifiers(names: list[str]) -> dict[str, str]:
    """For formulas: the short name if that is unique and free, else one made of the full name."""
    counts = Counter(map(_short, names))
    plain = {n for n in names if counts[_short(n)] == 1 and is_free_name(_short(n))}
    chosen = {name: _short(name) for name in names if name in plain and _short(name) != VOLTAGE}
    taken = {VOLTAGE, *chosen.values()}
    for name in (name for name in names if name not in chosen):
        identifier = re.sub(r"\W", "_", name, flags=re.ASCII)[-56:].lstrip("_0123456789") or "v"
        while identifier in taken or not is_free_name(identifier):
            identifier += "_"
        taken.add(chosen.setdefault(name, identifier))
    return chosen


def kinetics_of(listing: Listing, voltage: str | None, stimulus: str | None) -> Definition:
    """`voltage` and `stimulus` are the user's names for them, if any."""
    if not listing.rates:
        raise InputError("the model has no differential equation.")
    if stimulus := listing.find(stimulus, "model.stimulus") if stimulus else listing.stimulus:
        if stimulus in listing.rates:
            raise InputError(f"model.stimulus: {stimulus} is a state. Name the current instead.")
        listing.definitions[stimulus] = "0"
    given = listing.find(voltage, "model.voltage") if voltage else None
    if not (voltage := given or listing.voltage):
        raise InputError(
            "no variable looks like the voltage. Name it as model.voltage: the states are "
            f"{', '.join(listing.rates)}."
        )
    model = _Model(listing)
    state, offset, slope = model.voltage_as_state(voltage)
    is_turned = not given and model.fires_downwards(state, offset, slope)
    sign, warnings = -1 if is_turned else 1, []
    if is_turned:
        warnings.append(
            f"{voltage} falls when the cell fires, so u is its negative. To keep the file's sign, "
            f'set model.voltage = "{voltage}".'
        )
    if listing.time in listing.needed_by(listing.rates.values()):
        warnings.append(
            "the model depends on the time. If that is a stimulus, name it as model.stimulus."
        )
    reading = {"voltage": "-" * is_turned + voltage, "stimulus": stimulus or "none"}
    return model.kinetics(voltage, state, (sign * offset, sign * slope), reading, tuple(warnings))


class _Model:
    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self._names = _identifiers([*listing.rates, *listing.definitions])
        self._in_formulas = self._names | {str(listing.time): f"(t/{listing.milliseconds!r})"}
        self._symbols = {name: sympy.Symbol(self._names[name]) for name in listing.rates}
        self._start = {T: 0.0} | {
            self._symbols[name]: self._initial(name) for name in listing.rates
        }

    def _text(self, formula: str, names: Mapping[str, str] | None = None) -> str:
        known = names or self._in_formulas
        if unknown := [name for name in _REFERENCE.findall(formula) if name not in known]:
            raise InputError(f"{unknown[0]} is used, but has no value or equation.")
        return _REFERENCE.sub(lambda match: known[match[1]], formula)

    def _expression(self, formula: str) -> sympy.Expr:
        """In the states and t."""
        definitions, allowed = self._listing.definitions, {"t", *self._names.values()}
        needed = sorted(self._listing.needed_by([formula]) & definitions.keys())
        graph = {name: _REFERENCE.findall(definitions[name]) for name in needed}
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            raise InputError(f"{' → '.join(error.args[1])} is circular.") from None
        values: dict[sympy.Expr, sympy.Expr] = {}
        for name in filter(definitions.__contains__, order):
            with located(name):
                expression = substituted(parse(self._text(definitions[name]), allowed), values)
            values[sympy.Symbol(self._names[name])] = shared(expression)
        return substituted(parse(self._text(formula), allowed), values)

    def _initial(self, state: str) -> float:
        expression = self._expression(self._listing.initial[state])
        if expression.free_symbols or not np.isfinite(value := evaluate(expression, {})):
            raise InputError(f"the initial value of {state} is no number.")
        return float(value)

    def voltage_as_state(self, voltage: str) -> tuple[str, float, float]:
        """The voltage in mV is offset + slope × a state."""
        expression = self._listing.millivolts.get(voltage, 1.0) * self._expression(f"{{{voltage}}}")
        for state, symbol in self._symbols.items():
            if expression.free_symbols == {symbol}:
                offset, one, two = evaluate(expression, {symbol: np.arange(3.0)})
                if one != offset and np.isclose(two - one, one - offset):
                    return state, float(offset), float(one - offset)
        raise InputError(
            f"the voltage, {voltage}, has no differential equation of its own, so it cannot "
            "diffuse. If a state is the voltage, name that as model.voltage."
        )

    def fires_downwards(self, state: str, offset: float, slope: float) -> bool:
        row, start = list(self._symbols).index(state), [*self._start.values()][1:]
        if abs(offset + slope * start[row]) > _NEAR_ZERO:
            return False
        rates = [self._expression(formula) for formula in self._listing.rates.values()]
        states = np.array([start, start]).T
        states[row] += np.array([_KICK, -_KICK]) / slope
        with np.errstate(all="ignore"):
            course = slope * (_first_milliseconds(self._rates(rates), states)[:, row] - start[row])
        return bool(course[:, 1].min() < -2 * _KICK and course[:, 0].max() < 2 * _KICK)

    def _rates(self, rates: list[sympy.Expr]) -> Callable[[np.ndarray], np.ndarray]:
        def per_millisecond(states: np.ndarray) -> np.ndarray:
            known = {T: 0.0, **dict(zip(self._symbols.values(), states, strict=True))}
            values = np.broadcast_arrays(*(evaluate(rate, known) for rate in rates))
            return np.array(values) / self._listing.milliseconds

        return per_millisecond

    def kinetics(
        self,
        voltage: str,
        state: str,
        conversion: tuple[float, float],
        reading: dict[str, str],
        warnings: tuple[str, ...],
    ) -> Definition:
        listing, (offset, slope) = self._listing, conversion
        in_formulas = self._in_formulas | {state: f"(({VOLTAGE} - {offset!r})/{slope!r})"}
        names = self._names | {state: VOLTAGE}
        reaction, rest = {}, {}
        for name in sorted(listing.rates, key=lambda name: name != state):
            factor = (slope if name == state else 1) / listing.milliseconds
            reaction[names[name]] = f"{factor!r}*({self._text(listing.rates[name], in_formulas)})"
            rest[names[name]] = self._start[self._symbols[name]]
        rest[VOLTAGE] = offset + slope * rest[VOLTAGE]
        needed = listing.needed_by(listing.rates.values())
        parameters: dict[str, float | str] = {
            names[name]: self._text(formula, in_formulas)
            for name, formula in listing.definitions.items()
            if name in needed or not _REFERENCE.search(formula)
        }
        kept = {full: name for full, name in names.items() if name in parameters or name in rest}
        kept[voltage] = VOLTAGE
        counts = Counter(map(_short, kept))
        short = {_short(full): name for full, name in kept.items() if counts[_short(full)] == 1}
        units = {
            names[name]: listing.units[name] for name in listing.units if name in listing.rates
        }
        return Definition(
            reaction,
            parameters,
            rest,
            is_cell=True,
            is_ionic=True,
            aliases=short | kept | {VOLTAGE: VOLTAGE},
            units=units | {VOLTAGE: "mV"},
            reading=reading,
            warnings=warnings,
        )


def _first_milliseconds(
    rates: Callable[[np.ndarray], np.ndarray], states: np.ndarray
) -> np.ndarray:
    """Two of them, by Euler's method."""
    course = [states]
    for _ in range(200):
        course.append(course[-1] + 0.01 * rates(course[-1]))
    return np.array(course)
