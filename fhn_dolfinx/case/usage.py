"""Finding the keys of a case that would have no effect."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy

from ..errors import InputError, suggestion, warn
from ..formulas.parsing import words_in
from ..model.definition import Definition
from .equations import Equations
from .schema import Case, FormulaText, owners


def check_usage(case: Case, equations: Equations) -> None:
    """Refuse those that look like a mistake, and warn of the others."""
    defaults = case.kinetics.parameters
    _check_cancelled(case)
    for key, owner in owners(case).items():
        for name in sorted({*(owner.scale or ())} - equations.used):
            raise InputError(f"{key}.scale.{name}: no formula uses {name}. Remove it.")
    for name, value in case.model.parameters.items():
        if name not in equations.used and name not in defaults:
            known = f" {suggestion(name, defaults)}" if defaults else ""
            raise InputError(f"model.parameters.{name}: no formula uses it. Remove it.{known}")
        if name not in equations.used and value != defaults[name]:
            warn(f"model.parameters.{name} has no effect: no formula uses it.")
    for name in case.data_names:
        if name not in equations.used:
            warn(f"data.{name} has no effect: no formula uses it.")
    for index, boundary in enumerate(case.boundary):
        for name in boundary.flux:
            if not equations.diffuses(name):
                raise InputError(
                    f"boundary[{index}].flux.{name}: {name} does not diffuse, so it has no "
                    "flux. Give it a diffusion, or use a stimulus."
                )
        for name in boundary.robin:
            if not equations.diffuses(name):
                warn(f"boundary[{index}].robin.{name} has no effect: {name} does not diffuse.")
    for index, stimulus in enumerate(case.stimulus):
        if stimulus.start >= case.time.end:
            warn(f"stimulus[{index}] has no effect: it starts at or after time.end.")
    if case.mesh.fibres is not None and not equations.anisotropic:
        warn("mesh.fibres has no effect: no diffusion differs along and across them.")
    if case.space.gradient_penalty and not any(map(equations.diffuses, equations.fields)):
        warn("space.gradient_penalty has no effect: no field diffuses.")


def _check_cancelled(case: Case) -> None:
    """A new value for one parameter may replace the only formula that uses another."""
    defaults, record = case.kinetics.parameters, case.as_record()
    for table in (record["model"], *record["region"]):
        table["parameters"], table["scale"] = [], [*table.get("scale", {}).values()]
    roots = words_in(f"{record} {case.kinetics.reaction}")
    places = {key: case.model.parameters | owner.parameters for key, owner in owners(case).items()}
    for key, owner in owners(case).items():
        changed = {name for name, x in owner.parameters.items() if x != defaults.get(name)}
        applying = places.values() if key == "model" else [places[key]]
        reached = set().union(*(_reached(roots, defaults | given) for given in applying))
        for name in sorted(
            (changed | {*(owner.scale or ())}) & _reached(roots, defaults) - reached
        ):
            users = [x for x in places[key] if x != name and name in _reached([x], defaults)]
            raise InputError(
                f"{key}: {name} has no effect, since the value given for {' and '.join(users)} "
                f"replaces the formula that uses it. To multiply that formula instead, write "
                f"scale = {{ {users[0]} = 0.5 }}."
            )


def _reached(names: Iterable[str], definitions: Mapping[str, FormulaText]) -> set[str]:
    """These names, and all that their definitions use in turn."""
    found, pending = set(), list(names)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += words_in(str(definitions.get(name, "")))
    return found


def check_cell_types(model: Definition, values: Mapping[sympy.Symbol, Any]) -> None:
    """`values` has the parameters at some places."""
    names = [name for name in model.cell_types if sympy.Symbol(name) in values]
    switches = (np.not_equal(values[sympy.Symbol(name)], 0) for name in names)
    if np.any(sum(switches) > 1):
        raise InputError(
            f"{' and '.join(model.cell_types)} are both on in the same place, which is no cell of "
            "this model. Where regions overlap, set the other one to 0 in the later region."
        )
