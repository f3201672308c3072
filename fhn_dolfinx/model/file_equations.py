"""A model file's equations as expressions, and as kinetics in mV and ms."""

import graphlib
import hashlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import sympy

from ..errors import InputError, located
from ..formulas.parsing import is_free_name, parse
from ..formulas.sharing import shared, substituted
from ..formulas.symbolic import T, evaluate
from .definition import VOLTAGE, Definition
from .listing import REFERENCE, ZERO, Listing, short_name
from .mathml import as_first_spelt

_NEAR_ZERO = 5.0  # mV. Only a model that rests there can have the sign convention of 1952
_KICK = 30.0  # mV: enough to fire any nerve
_KICK_TIME, _KICK_STEPS = 2.0, 200  # A nerve peaks within 2 ms, and steps of 0.01 ms are stable.
# A stimulus is sampled at these times in ms: ten seconds, in steps that fit no usual period.
_TIMES = np.arange(1, 1000) * np.pi**2
_ROUNDING = 1e-12  # of a pulse's height


def _identifiers(names: list[str]) -> dict[str, str]:
    """For formulas: the short name if that is unique and free, else one made of the full name."""
    counts = Counter(map(short_name, names))
    plain = {n for n in names if counts[short_name(n)] == 1 and is_free_name(short_name(n))}
    chosen = {
        name: short_name(name) for name in names if name in plain and short_name(name) != VOLTAGE
    }
    taken = {VOLTAGE, *chosen.values()}
    for name in (name for name in names if name not in chosen):
        identifier = re.sub(r"\W", "_", name, flags=re.ASCII)[-56:].lstrip("_0123456789") or "v"
        while identifier in taken or not is_free_name(identifier):
            identifier += "_"
        taken.add(chosen.setdefault(name, identifier))
    return chosen


class FileEquations:
    def __init__(self, listing: Listing, milliseconds: float) -> None:
        self._listing, self._milliseconds = listing, milliseconds
        self._names = _identifiers([*listing.rates, *listing.definitions])
        self._in_formulas = self._names | {str(listing.time): f"(t/{milliseconds!r})"}
        self._symbols = {name: sympy.Symbol(self._names[name]) for name in listing.rates}
        self._start = {T: 0.0} | {
            self._symbols[name]: self._initial(name) for name in listing.rates
        }

    def _text(self, formula: str, names: Mapping[str, str] | None = None) -> str:
        known = names or self._in_formulas
        if unknown := [name for name in REFERENCE.findall(formula) if name not in known]:
            raise InputError(f"{unknown[0]} is used, but has no value or equation.")
        return REFERENCE.sub(lambda match: known[match[1]], formula)

    def _expression(self, formula: str, kept: Iterable[str] = ()) -> sympy.Expr:
        """In the states, t and the variables that are `kept`."""
        definitions, allowed = self._listing.definitions, {"t", *self._names.values()}
        needed = sorted(self._listing.needed_by([formula]) & definitions.keys() - {*kept})
        graph = {name: REFERENCE.findall(definitions[name]) for name in needed}
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            raise InputError(f"{' → '.join(error.args[1])} is circular.") from None
        values: dict[sympy.Expr, sympy.Expr] = {}
        for name in filter(graph.__contains__, order):
            with located(name):
                expression = substituted(parse(self._text(definitions[name]), allowed), values)
            values[sympy.Symbol(self._names[name])] = shared(expression)
        return substituted(parse(self._text(formula), allowed), values)

    def _initial(self, state: str) -> float:
        expression = self._expression(self._listing.initial[state])
        if expression.free_symbols or not np.isfinite(value := evaluate(expression, {})):
            raise InputError(f"the initial value of {state} is no number.")
        return float(value)

    def at_start(self, name: str) -> float:
        return float(evaluate(self._expression(f"{{{name}}}"), self._start))

    def is_mostly_zero(self, name: str) -> bool:
        """Whether it is 0 for most of the time, as a train of pulses is."""
        try:
            sizes = np.abs(evaluate(self._expression(f"{{{name}}}"), {T: _TIMES}))
        except InputError:  # It may still be switched off.
            return False
        return bool(np.median(sizes) <= _ROUNDING * sizes.max())

    def check_constants(self) -> None:
        """Refuse ∞ and NaN where they reach a rate at the start. A branch may hold them."""
        listing = self._listing
        for state, formula in listing.rates.items():
            needed = listing.needed_by([formula])
            if needed and ZERO not in needed:
                continue
            with located(state):
                if np.isfinite(evaluate(self._expression(formula), self._start)):
                    continue
            holders = [x for x in needed if f"{{{ZERO}}}" in listing.definitions.get(x, "")]
            raise InputError(
                f"{', '.join(sorted(holders)) or state}: its equation gives infinity or no number, "
                f"so the rate of {state} is not finite. Correct it."
            )

    def as_state(self, voltage: str) -> tuple[str, float, float] | None:
        """The state, offset and slope, if the voltage in mV is offset + slope × a state."""
        expression = self._listing.to_millivolts.get(voltage, 1.0) * self._expression(
            f"{{{voltage}}}"
        )
        # All other states and t are NaN. So the values are numbers only if none of those counts,
        # as when they stand in a branch that is not taken.
        unknown = dict.fromkeys(expression.free_symbols, np.nan)
        probes = np.array([0.0, 1.0, 2.0, -1.0])
        for state, symbol in self._symbols.items():
            if symbol in unknown:
                values = evaluate(expression, unknown | {symbol: probes})
                offset, slope = float(values[0]), float(values[1] - values[0])
                if slope and np.allclose(values - offset, slope * probes, atol=0):
                    return state, offset, slope
        return None

    def adds_to(self, name: str, state: str) -> bool:
        """Whether it adds to the state's rate, with a factor that depends on no state."""
        listing = self._listing
        apart = listing.definitions.keys() - listing.users_of([name])
        slope = self._expression(listing.rates[state], apart).diff(sympy.Symbol(self._names[name]))
        changing = {self._names[x] for x in (*listing.rates, *listing.users_of(listing.rates))}
        return slope != 0 and not changing & {symbol.name for symbol in slope.free_symbols}

    def fires_downwards(self, state: str, offset: float, slope: float) -> bool:
        """Whether the voltage has the sign of Hodgkin and Huxley's paper of 1952.

        It then rests near 0. A kick downwards grows to more than twice its size, and one upwards
        does not.
        """
        row, start = list(self._symbols).index(state), [*self._start.values()][1:]
        if abs(offset + slope * start[row]) > _NEAR_ZERO:
            return False
        rates = [self._expression(formula) for formula in self._listing.rates.values()]
        states = np.array([start, start]).T
        states[row] += np.array([_KICK, -_KICK]) / slope
        with np.errstate(all="ignore"):
            course = slope * (_course(self._rates(rates), states)[:, row] - start[row])
        return bool(course[:, 1].min() < -2 * _KICK and course[:, 0].max() < 2 * _KICK)

    def _rates(self, rates: list[sympy.Expr]) -> Callable[[np.ndarray], np.ndarray]:
        def per_millisecond(states: np.ndarray) -> np.ndarray:
            known = {T: 0.0, **dict(zip(self._symbols.values(), states, strict=True))}
            values = np.broadcast_arrays(*(evaluate(rate, known) for rate in rates))
            return np.array(values) / self._milliseconds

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
            factor = (slope if name == state else 1) / self._milliseconds
            reaction[names[name]] = f"{factor!r}*({self._text(listing.rates[name], in_formulas)})"
            rest[names[name]] = self._start[self._symbols[name]]
        rest[VOLTAGE] = offset + slope * rest[VOLTAGE]
        needed = listing.needed_by(listing.rates.values())
        parameters: dict[str, float | str] = {
            names[name]: self._text(formula, in_formulas)
            for name, formula in listing.definitions.items()
            if name in needed or not REFERENCE.search(formula)
        }
        # Of the equations, so that other comments or line ends make no other model.
        rates, others = (
            {name: as_first_spelt(str(text)) for name, text in table.items()}
            for table in (reaction, parameters)
        )
        content = repr((rates, sorted(others.items()), rest))
        initial = {}
        for name, formula in listing.initial.items():
            if constants := listing.needed_by([formula]) & listing.definitions.keys():
                text = self._text(formula)
                initial[names[name]] = f"{offset!r} + {slope!r}*({text})" if name == state else text
                parameters |= {
                    names[x]: self._text(listing.definitions[x]) for x in sorted(constants)
                }
        kept = {full: name for full, name in names.items() if name in parameters or name in rest}
        kept[voltage] = VOLTAGE
        counts = Counter(map(short_name, kept))
        short = {
            short_name(full): name for full, name in kept.items() if counts[short_name(full)] == 1
        }
        units = {
            names[name]: listing.units[name] for name in listing.units if name in listing.rates
        }
        return Definition(
            reaction,
            parameters,
            rest,
            initial=initial,
            is_cell=True,
            is_ionic=True,
            aliases=short | kept | {VOLTAGE: VOLTAGE},
            units=units | {VOLTAGE: "mV"},
            reading=reading,
            fingerprint=hashlib.sha256(content.encode()).hexdigest()[:16],
            warnings=warnings,
        )


def _course(rates: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    """The states over the time that a kick is followed, by Euler's method."""
    course = [states]
    for _ in range(_KICK_STEPS):
        course.append(course[-1] + _KICK_TIME / _KICK_STEPS * rates(course[-1]))
    return np.array(course)
