"""Which of a model file's variables are the voltage and the stimulus, and its unit of time.

The case's key decides, or else the file's own label. Otherwise it is a guess, and a guess that the
file does not make certain is a warning that names the key.
"""

import re
from dataclasses import replace

from ..errors import InputError
from .definition import Definition, Keys
from .file_equations import FileEquations
from .listing import MILLISECONDS, MILLIVOLTS, ZERO, Listing, short_name

_NO_STIMULUS = ("none",)
_REST_IN_VOLTS = (-0.12, -0.02)  # Excitable cells rest within this range.
_CLAMP_LAG = 0.1  # ms, as of a good amplifier. No state of the file depends on it
_VOLTAGE = re.compile(r"v|vm|v_m|e_?m|voltage|u", re.IGNORECASE)
_APPLIED = re.compile(r"i_?(stim|stimulus|app|ext|pulse)", re.IGNORECASE)
# Unless it depends on the time, i_st is rather the sustained current of nodal cells.
_PULSED = re.compile(rf"{_APPLIED.pattern}|i_?st|.*stim.*", re.IGNORECASE)


def kinetics_of(listing: Listing, keys: Keys) -> Definition:
    if not listing.rates:
        raise InputError("the model has no differential equation.")
    formulas = [*listing.rates.values(), *listing.initial.values()]
    if ZERO in listing.needed_by([*formulas, *listing.definitions.values()]):
        listing.definitions[ZERO] = "0"
    milliseconds = _milliseconds(listing, keys.time_unit)
    equations = FileEquations(listing, milliseconds)
    if keys.voltage:
        voltage, is_certain = listing.find(keys.voltage.removeprefix("-"), "model.voltage"), True
    else:
        voltage, is_certain = _guess_voltage(listing, equations)
    field = voltage
    if not listing.needed_by([f"{{{voltage}}}"]) & listing.rates.keys():
        field = _follow_clamp(listing, equations, voltage, milliseconds)
        equations = FileEquations(listing, milliseconds)
    if not equations.as_state(field):
        raise InputError(
            f"the voltage, {voltage}, has no differential equation of its own, so it cannot "
            "diffuse. If a state is the voltage, name that as model.voltage."
        )
    listing.to_millivolts[field] = _millivolts(listing, equations, voltage, keys.voltage_unit)
    found = equations.as_state(field)
    assert found
    state, offset, slope = found
    stimuli = _stimuli(listing, equations, state, keys.stimulus)
    for stimulus in stimuli:
        listing.definitions[stimulus] = "0"
        listing.faults.pop(stimulus, None)
    needed = listing.needed_by(formulas)
    _check_values(listing, needed)
    equations.check_constants()
    if keys.voltage:
        is_turned = keys.voltage.startswith("-")
    else:
        is_turned = field == voltage and equations.fires_downwards(state, offset, slope)
    signed = "-" * is_turned + voltage
    if is_turned:
        offset, slope = -offset, -slope
    if is_turned and not keys.voltage:
        listing.warnings.append(
            f"{voltage} falls when the cell fires, so u is its negative. Set model.voltage = "
            f'"{signed}" to confirm that, or "{voltage}" to keep the file\'s sign.'
        )
    if not is_certain:
        listing.warnings.append(
            f'{voltage} is taken for the voltage. Set model.voltage = "{signed}", or name another.'
        )
    if listing.time in needed and keys.stimulus != _NO_STIMULUS:
        pulsed = (listing.users_of([listing.time]) & needed) - listing.users_of(listing.rates)
        names = ", ".join(sorted(x for x in pulsed if short_name(x) not in ("t", "time")))
        listing.warnings.append(
            f"the model {'still ' * bool(stimuli)}depends on the time, in {names or 'its rates'}. "
            "List every stimulus in model.stimulus."
            + ' If there is none, set that to "none".'
            * (not stimuli)
        )
    units = {factor: unit for unit, factor in MILLISECONDS.items()}
    reading = {
        "voltage": signed,
        "stimulus": ", ".join(stimuli) or "none",
        "file_time_unit": units.get(milliseconds, f"units of {milliseconds:g} ms"),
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
    listing.warnings.append(
        f"the file prescribes its voltage, {voltage}, as in a clamp. u only follows it, so neither "
        "a stimulus nor diffusion reaches the cell. To make a state u, name it as model.voltage."
    )
    return name


def _check_values(listing: Listing, needed: set[str]) -> None:
    if name := min(listing.faults.keys() & needed, default=None):
        raise InputError(f"{name} {listing.faults[name]}")
    if listing.faults:
        names = ", ".join(sorted(listing.faults))
        listing.warnings.append(f"no value is set for {names}, which no rate needs.")
    if names := ", ".join(
        x for x in listing.without_otherwise if x in needed or x in listing.rates
    ):
        listing.warnings.append(
            f"a <piecewise> has no <otherwise> in {names}. It is 0 where no piece applies."
        )


def _milliseconds(listing: Listing, key: str | None) -> float:
    if declared := listing.to_milliseconds:
        if key and MILLISECONDS[key] != declared:
            raise InputError(f"model.time_unit: the file declares {declared:g} ms. Remove the key.")
        return declared
    unit = key or ("s" if listing.time_hints == {MILLISECONDS["s"]} else "ms")
    if not key and listing.time_hints != {MILLISECONDS["ms"]}:
        listing.warnings.append(
            f"the file does not declare its unit of time, which is taken as {unit}. "
            'Set model.time_unit to "ms" or "s".'
        )
    return MILLISECONDS[unit]


def _millivolts(listing: Listing, equations: FileEquations, voltage: str, key: str | None) -> float:
    if declared := listing.to_millivolts.get(voltage):
        if key and MILLIVOLTS[key] != declared:
            raise InputError(
                f"model.voltage_unit: the file declares units of {declared:g} mV. Remove the key."
            )
        return declared
    if not key and voltage in listing.units:
        listing.warnings.append(
            f"{voltage} is in {listing.units[voltage]}, which is no known unit of voltage, and is "
            'taken as mV. Name another as model.voltage, or set model.voltage_unit = "mV".'
        )
    elif not key and _REST_IN_VOLTS[0] < (start := equations.at_start(voltage)) < _REST_IN_VOLTS[1]:
        listing.warnings.append(
            f"{voltage} has no unit and is taken as mV, though it starts at {start:g}, as if in "
            'volts. Set model.voltage_unit to "V" or "mV".'
        )
    return MILLIVOLTS[key or "mV"]


def _guess_voltage(listing: Listing, equations: FileEquations) -> tuple[str, bool]:
    """And whether it is certain.

    It has the file's label, or is a state in volts, or has a usual name and follows one state.
    """
    if listing.voltage:
        return listing.voltage, True
    in_volts = [name for name in listing.rates if name in listing.to_millivolts]
    named = [
        name
        for name in (*listing.rates, *listing.definitions)
        if _VOLTAGE.fullmatch(short_name(name))
        and (name in listing.to_millivolts or name not in listing.units)
    ]
    states = {x: found[0] for x in (*in_volts, *named) if (found := equations.as_state(x))}

    prescribed = listing.needed_by(listing.rates.values()) - listing.users_of(listing.rates)
    clamps = [x for x in named if x in prescribed and x in listing.to_millivolts]
    if not states and len(clamps) == 1:
        return clamps[0], True

    def rank(name: str) -> tuple[bool, ...]:
        is_membrane = name.lower().startswith(("membrane.", "cell."))
        usual = short_name(name) == "V"
        return (
            name in listing.to_millivolts,
            name in named,
            is_membrane,
            usual,
            name in listing.rates,
        )

    best = [name for name in states if rank(name) == max(map(rank, states))]
    if len({states[name] for name in best}) != 1:
        problem = f"{' or '.join(best)} could be" if best else "no variable looks like"
        raise InputError(
            f"{problem} the voltage. Name it as model.voltage: the states are "
            f"{', '.join(listing.rates)}."
        )
    voltage = best[0]
    # Beside a V in volts, a u or v without a unit is a gate.
    rivals = {states[x] for x in states if x in listing.to_millivolts or voltage not in named}
    is_alone = voltage in listing.to_millivolts and len(rivals) <= 1
    return voltage, is_alone or len(listing.rates) == 1


def _stimuli(
    listing: Listing, equations: FileEquations, state: str, keys: tuple[str, ...]
) -> list[str]:
    """What is to be switched off. That is never a current that depends on a state."""
    if keys == _NO_STIMULUS:
        return []
    of_state = {*listing.rates, *listing.users_of(listing.rates)}
    if names := [listing.find(key, "model.stimulus") for key in keys]:
        if wrong := of_state.intersection(names):
            raise InputError(
                f"model.stimulus: {min(wrong)} depends on the state, so it is no stimulus. Name "
                "the pulse that drives it. To remove a current, set it to 0 in model.parameters."
            )
        return names
    if listing.stimulus in of_state:
        listing.warnings.append(
            f"the file's stimulus, {listing.stimulus}, depends on the state, so it stays on. Set "
            'model.stimulus to the pulse that drives it, or to "none".'
        )
        return []
    if not (name := listing.stimulus or _guess_stimulus(listing, equations, state, of_state)):
        return []
    is_pulsed = name in listing.users_of([listing.time, listing.pace])
    is_off = listing.definitions[name] in ("0", "0.0") and name not in listing.faults
    is_named = listing.stimulus or (is_pulsed and "stim" in short_name(name).lower())
    is_standing = not equations.is_mostly_zero(name)
    if is_standing or not (is_off or is_named):
        can_stay = not listing.needed_by([f"{{{name}}}"]) & listing.faults.keys()
        listing.warnings.append(
            f"{name} is taken for the file's stimulus, and switched off. Set model.stimulus = "
            + (f'"{name}", or "none" to keep it.' if can_stay else f'"{name}".')
            + " It is not 0 between pulses: to keep that part, name the pulse alone."
            * (is_standing and is_pulsed)
        )
    return [name]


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

    return max(terms, key=rank, default=None)
