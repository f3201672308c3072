"""Which of a model file's variables are the voltage and the stimulus, and its unit of time.

The case's key decides, or else the file's own label. Otherwise it is a guess, and a guess that the
file does not make certain is a warning that names the key.
"""

import re
from dataclasses import replace
from typing import NamedTuple

from ..errors import InputError
from .definition import Definition
from .file_equations import FileEquations
from .listing import ZERO, Listing, short_name

_MILLISECONDS = {"ms": 1.0, "s": 1e3}
_CLAMP_LAG = 0.1  # ms, as of a good amplifier. No state of the file depends on it
_VOLTAGE = re.compile(r"v|vm|v_m|e_?m|voltage|u", re.IGNORECASE)
_APPLIED = re.compile(r"i_?(stim|stimulus|app|ext|pulse)", re.IGNORECASE)
# Unless it depends on the time, i_st is rather the sustained current of nodal cells.
_PULSED = re.compile(rf"{_APPLIED.pattern}|i_?st|.*stim.*", re.IGNORECASE)


class Keys(NamedTuple):
    """Those of the case's `[model]` table."""

    voltage: str | None = None
    stimulus: str | None = None
    time_unit: str | None = None


def kinetics_of(listing: Listing, keys: Keys) -> Definition:
    if not listing.rates:
        raise InputError("the model has no differential equation.")
    formulas = [*listing.rates.values(), *listing.initial.values()]
    if ZERO in listing.needed_by([*formulas, *listing.definitions.values()]):
        listing.definitions[ZERO] = "0"
    milliseconds = _milliseconds(listing, keys.time_unit)
    equations = FileEquations(listing, milliseconds)
    voltage = listing.find(keys.voltage, "model.voltage") if keys.voltage else listing.voltage
    voltage = voltage or _guess_voltage(listing, equations)
    field = voltage
    if not keys.voltage and not listing.needed_by([f"{{{voltage}}}"]) & listing.rates.keys():
        field = _follow_clamp(listing, equations, voltage, milliseconds)
        equations = FileEquations(listing, milliseconds)
    if not (found := equations.as_state(field)):
        raise InputError(
            f"the voltage, {voltage}, has no differential equation of its own, so it cannot "
            "diffuse. If a state is the voltage, name that as model.voltage."
        )
    state, offset, slope = found
    if stimulus := _stimulus(listing, equations, state, keys.stimulus):
        listing.definitions[stimulus] = "0"
        listing.faults.pop(stimulus, None)
    needed = listing.needed_by(formulas)
    _check_values(listing, needed)
    is_turned = (
        not keys.voltage and field == voltage and equations.fires_downwards(state, offset, slope)
    )
    if is_turned:
        offset, slope = -offset, -slope
        listing.warnings.append(
            f"{voltage} falls when the cell fires, so u is its negative. To keep the file's sign, "
            f'set model.voltage = "{voltage}".'
        )
    if listing.time in needed and keys.stimulus != "none":
        listing.warnings.append(
            "the model depends on the time. If that is a stimulus, name it as model.stimulus."
            + ' If not, set that to "none".' * (not stimulus)
        )
    reading = {
        "voltage": "-" * is_turned + voltage,
        "stimulus": stimulus or "none",
        "file_time_unit": {1.0: "ms", 1e3: "s"}.get(milliseconds, f"{milliseconds:g} ms"),
    }
    kinetics = equations.kinetics(field, state, (offset, slope), reading, tuple(listing.warnings))
    return replace(kinetics, is_clamped=field != voltage)


def _follow_clamp(
    listing: Listing, equations: FileEquations, voltage: str, milliseconds: float
) -> str:
    """Add a state that shows a voltage which the file prescribes, and return its name."""
    name = "the clamp"
    listing.rates[name] = f"({{{voltage}}} - {{{name}}})*{milliseconds / _CLAMP_LAG!r}"
    listing.initial[name] = repr(equations.at_start(voltage))
    listing.millivolts[name] = listing.millivolts.get(voltage, 1.0)
    listing.warnings.append(
        f"the file prescribes its voltage, {voltage}, as in a clamp. u only follows it, so neither "
        "a stimulus nor diffusion reaches the cell. To make a state u, name it as model.voltage."
    )
    return name


def _check_values(listing: Listing, needed: set[str]) -> None:
    for name in sorted(listing.faults.keys() & needed):
        raise InputError(f"{name} {listing.faults[name]}")
    if listing.faults:
        names = ", ".join(sorted(listing.faults))
        listing.warnings.append(f"no value is set for {names}, which no rate needs.")
    if names := ", ".join(x for x in listing.open_choices if x in needed or x in listing.rates):
        listing.warnings.append(
            f"a <piecewise> has no <otherwise> in {names}. It is 0 where no piece applies."
        )


def _milliseconds(listing: Listing, key: str | None) -> float:
    if declared := listing.milliseconds:
        if key and _MILLISECONDS[key] != declared:
            raise InputError(f"model.time_unit: the file declares {declared:g} ms. Remove the key.")
        return declared
    unit = key or ("s" if listing.time_hints == {_MILLISECONDS["s"]} else "ms")
    if not key and listing.time_hints != {_MILLISECONDS["ms"]}:
        listing.warnings.append(
            f"the file does not declare its unit of time, which is taken as {unit}. "
            'Set model.time_unit to "ms" or "s".'
        )
    return _MILLISECONDS[unit]


def _guess_voltage(listing: Listing, equations: FileEquations) -> str:
    """A state in volts, or a variable with a usual name that follows one state."""
    in_volts = [name for name in listing.rates if name in listing.millivolts]
    named = [
        name
        for name in (*listing.rates, *listing.definitions)
        if _VOLTAGE.fullmatch(short_name(name))
        and (name in listing.millivolts or name not in listing.units)
    ]
    states = {x: found[0] for x in (*in_volts, *named) if (found := equations.as_state(x))}

    prescribed = listing.needed_by(listing.rates.values()) - listing.users_of(listing.rates)
    clamps = [x for x in named if x in prescribed and x in listing.millivolts]
    if not states and len(clamps) == 1:
        return clamps[0]

    def rank(name: str) -> tuple[bool, ...]:
        is_membrane = name.lower().startswith(("membrane.", "cell."))
        usual = short_name(name) == "V"
        return name in listing.millivolts, name in named, is_membrane, usual, name in listing.rates

    best = [name for name in states if rank(name) == max(map(rank, states))]
    if len({states[name] for name in best}) != 1:
        problem = f"{' or '.join(best)} could be" if best else "no variable looks like"
        raise InputError(
            f"{problem} the voltage. Name it as model.voltage: the states are "
            f"{', '.join(listing.rates)}."
        )
    voltage = best[0]
    # Beside a V in volts, a u or v without a unit is a gate.
    rivals = {states[x] for x in states if x in listing.millivolts or voltage not in named}
    if len(listing.rates) > 1 and (voltage not in listing.millivolts or len(rivals) > 1):
        listing.warnings.append(
            f'{voltage} is taken for the voltage. Set model.voltage = "{voltage}", or name another.'
        )
    return voltage


def _stimulus(
    listing: Listing, equations: FileEquations, state: str, key: str | None
) -> str | None:
    """What is to be switched off. That is never a current that depends on a state."""
    if key == "none":
        return None
    name = listing.find(key, "model.stimulus") if key else listing.stimulus
    of_state = {*listing.rates, *listing.users_of(listing.rates)}
    if key and name in of_state:
        raise InputError(
            f"model.stimulus: {name} depends on the state, so it is no stimulus. Name the pulse "
            "that drives it. To remove a current, set it to 0 in model.parameters."
        )
    if name in of_state:
        listing.warnings.append(
            f"the file's stimulus, {name}, depends on the state, so it stays on. Set "
            'model.stimulus to the pulse that drives it, or to "none".'
        )
        return None
    return name or _guess_stimulus(listing, equations, state, of_state)


def _guess_stimulus(
    listing: Listing, equations: FileEquations, state: str, of_state: set[str]
) -> str | None:
    """A term of the voltage's rate: a current that depends on the time, or one of a usual name."""
    pulsed = listing.users_of([listing.time, listing.pace])
    terms = [
        name
        for name in sorted(listing.needed_by([listing.rates[state]]) - of_state - {listing.time})
        if (_PULSED if name in pulsed else _APPLIED).fullmatch(short_name(name))
        or (name in pulsed and name in listing.currents)
        if name in listing.definitions and equations.adds_to(name, state)
    ]

    def rank(name: str) -> tuple[int, ...]:
        short, inputs = short_name(name), listing.needed_by([listing.definitions[name]])
        names = (bool(pattern.fullmatch(short)) for pattern in (_APPLIED, _PULSED))
        return name in pulsed, *names, name in listing.currents, len(inputs)

    if not (name := max(terms, key=rank, default=None)):
        return None
    is_off = listing.definitions[name] in ("0", "0.0") and name not in listing.faults
    if not is_off and not (name in pulsed and "stim" in short_name(name).lower()):
        listing.warnings.append(
            f"{name} is taken for the file's stimulus, and switched off. Set model.stimulus = "
            f'"{name}", or "none" to keep it.'
        )
    return name
