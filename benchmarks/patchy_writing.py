"""A drawn problem as a user would write it: an open box, and no setting but the accuracy."""

import json
from dataclasses import asdict

import numpy as np
from solvers.patchy_problem import (
    THRESHOLD,
    AlievPanfilov,
    FitzHughNagumo,
    MitchellSchaeffer,
    Nagumo,
)

# The preset, and the reaction of u with a gap for the excitability
KINETICS = {
    Nagumo: ("custom", "{}k*u*(1 - u)*(u - a)"),
    FitzHughNagumo: ("fitzhugh-nagumo", "{}u*(1 - u)*(u - theta3) - v"),
    AlievPanfilov: ("aliev-panfilov", "{}k*u*(u - a)*(1 - u) - u*v"),
    MitchellSchaeffer: ("mitchell-schaeffer", "{}v*u^2*(1 - u)/tau_in - u/tau_out"),
}


def _number(value):
    """Without the last digits, which are the rounding of a sum."""
    return f"{value:.11g}"


def _minus(name, value):
    return f"{name} {'-' if value >= 0 else '+'} {_number(abs(value))}"


def _condition(drawn, patch, x, y):
    """Of one patch. For periodic bands and a wall with an opening, it is of all."""
    patches, radius = drawn.problem.patches, _number(patch.radius)
    offset = _minus(x, patch.centre)
    if drawn.kind == "bands":
        low, period = patch.ends[0], patches[1].centre - patch.centre
        high = low + (len(patches) - 0.5) * period
        inside = f"mod({_minus(x, low)}, {_number(period)}) < {_number(2 * patch.radius)}"
        return f"{x} > {_number(low)} and {x} < {_number(high)} and {inside}"
    if patch.shape == "disc":
        return f"({offset})^2 + ({_minus(y, patch.y)})^2 < {radius}^2"
    if patch.slope:
        return (
            f"abs({_minus(offset, patch.slope)}*({_minus(y, drawn.problem.height / 2)})) < {radius}"
        )
    if drawn.kind == "opening":
        sides = [f"{y} > {patch.span[0]}", *(f"{y} < {other.span[1]}" for other in patches[1:])]
        return f"abs({offset}) < {radius} and ({' or '.join(sides)})"
    if drawn.start == "stimulus":  # any rule serves that gives both spellings their turn
        return f"{x} > {_number(patch.ends[0])} and {x} < {_number(patch.ends[1])}"
    return f"abs({offset}) < {radius}"


def _write_tissue(case, drawn, x, y):
    problem, parameters = drawn.problem, case["model"]["parameters"]
    usual = {"diffusion": problem.diffusion, "excitability": 1, "leak": 0}
    formulas = dict(usual)
    for patch in problem.patches[: 1 if drawn.kind in ("bands", "opening") else None]:
        name = "leak" if patch.leak else "diffusion" if patch.excitability else "excitability"
        value = float(_number(getattr(patch, name) * (usual[name] or 1)))
        if patch.shape == "dip":
            bell = f"exp(-(({_minus(x, patch.centre)})/{patch.radius})^2)"
            dip = f"{usual[name]}*(1 - {_number(1 - patch.diffusion)}*{bell})"
            formulas[name] = f"{value}*{bell}" if patch.leak else dip
        elif drawn.style != "region":
            formulas[name] = f"where({_condition(drawn, patch, x, y)}, {value}, {formulas[name]})"
        else:
            change = {"diffusion": {"u": value}}
            if name != "diffusion":
                change = {"parameters": {name: value}}
                parameters[name], formulas[name] = usual[name], name
            case.setdefault("region", []).append(
                {"where": _condition(drawn, patch, x, y), **change}
            )
    changed = [name for name in usual if formulas[name] != usual[name]]
    if drawn.style == "parameter":
        for name in changed:
            own = "D" if name == "diffusion" else name
            parameters[own], formulas[name] = formulas[name], own
    field, (preset, reaction) = case["fields"]["u"], KINETICS[type(problem.kinetics)]
    field["diffusion"] = formulas["diffusion"]
    if preset == "custom" or {"excitability", "leak"} & set(changed):
        reaction = reaction.format(f"{formulas['excitability']}*" * ("excitability" in changed))
        field["reaction"] = reaction + f" - {formulas['leak']}*u" * ("leak" in changed)


def _write_start(case, drawn, x, y):
    start, field = drawn.problem.start, case["fields"]["u"]
    below = [f"{y} < {start.top}"] * bool(np.isfinite(start.top))
    place = " and ".join([f"{x} {'<' if start.side < 0 else '>'} {start.edge}", *below])
    if not start.pulses:
        ramp = f"1/(1 + exp(({_minus(x, start.edge)})/{-start.side * start.ramp}))"
        field["initial"] = "*".join([ramp, *(f"({z})" for z in below)]) if start.ramp else place
        return
    pulse, *later = start.pulses
    period = later and float(_number(later[0].time - pulse.time))
    if drawn.start == "stimulus":
        entry = {"start": pulse.time, "duration": pulse.duration, "amplitude": pulse.amplitude}
        train = {"period": period, "count": len(start.pulses)} if later else {}
        case["stimulus"] = [{"where": place, **entry, **train}]
        return
    t = f"mod(t, {period})" if later else "t"
    place += f" and t < {_number(len(start.pulses) * period)}" if later else ""
    if pulse.smooth:
        bell = f"exp(-(({t} - {pulse.time})/{pulse.duration})^2)"
        field["source"] = f"{pulse.amplitude}*({place})*{bell}"
    else:
        during = f"{t} > {pulse.time} and {t} < {_number(pulse.ends[1])}"
        field["source"] = f"where({place} and {during}, {pulse.amplitude}, 0)"


def case_of(drawn):
    problem, order = drawn.problem, slice(None, None, -1 if drawn.transposed else 1)
    box = [[problem.ends[0], 0.0], [problem.ends[1], problem.height]]
    case = {
        "accuracy": drawn.accuracy,
        "mesh": {"box": [corner[: 2 if problem.height else 1][order] for corner in box]},
        "model": {
            "kinetics": KINETICS[type(problem.kinetics)][0],
            "parameters": asdict(problem.kinetics),
        },
        "fields": {"u": {}},
        "time": {"end": problem.end},
        "output": {
            "probes": [list(point[order]) for point in problem.probes],
            "activation": THRESHOLD,
            "pictures": False,
        },
    }
    _write_tissue(case, drawn, *"xy"[order])
    _write_start(case, drawn, *"xy"[order])
    return case


def _inline(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)


def toml(case):
    lines = [f"accuracy = {case['accuracy']}"]
    tables = {name: case[name] for name in case if name not in ("accuracy", "fields")}
    for name, entry in ({"fields.u": case["fields"]["u"]} | tables).items():
        for table in entry if isinstance(entry, list) else [entry]:
            lines += ["", f"[[{name}]]" if isinstance(entry, list) else f"[{name}]"]
            lines += [f"{key} = {_inline(value)}" for key, value in table.items()]
    return "\n".join(lines)
