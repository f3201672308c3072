"""A model file's variables, as a reader found them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from ..errors import InputError, suggestion

REFERENCE = re.compile(r"\{([^}]*)\}")
MILLISECONDS, MILLIVOLTS = {"ms": 1.0, "s": 1e3}, {"uV": 1e-3, "mV": 1.0, "V": 1e3}  # in each unit
# MathML has ∞ and NaN, but our parser refuses a constant that is not finite. So they are spelt with
# a parameter whose value is 0, which the parser does not know. No file's name has a space.
ZERO = "the zero"
INFINITY, NOT_A_NUMBER = f"(-log({{{ZERO}}}))", f"sqrt({{{ZERO}}} - 1)"


@dataclass
class Listing:
    """Formulas refer to variables as {full.name}."""

    definitions: dict[str, str] = field(default_factory=dict)
    rates: dict[str, str] = field(default_factory=dict)
    initial: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    to_millivolts: dict[str, float] = field(default_factory=dict)  # a factor for each voltage
    currents: set[str] = field(default_factory=set)
    time: str | None = None
    to_milliseconds: float | None = None  # the factor for the time, if its unit is declared
    time_hints: set[float] = field(default_factory=set)  # such factors, from other units
    #: What the file itself labels as such, and the variable that its protocol would set.
    voltage: str | None = None
    stimulus: str | None = None
    pace: str | None = None
    #: What is wrong with a variable. It is an error if the rates need that variable.
    faults: dict[str, str] = field(default_factory=dict)
    #: The variables whose equation has a <piecewise> without an <otherwise>.
    without_otherwise: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def find(self, name: str, key: str) -> str:
        """The full name that a full or a short one stands for."""
        names = [*self.rates, *self.definitions]
        found = [full for full in names if full == name] or [
            n for n in names if short_name(n) == name
        ]
        if len(found) > 1:
            raise InputError(f'{key}: several variables are called "{name}": {", ".join(found)}.')
        if not found:
            raise InputError(f'{key}: the file has no "{name}". {suggestion(name, names)}')
        return found[0]

    def needed_by(self, formulas: Iterable[str]) -> set[str]:
        needed: set[str] = set()
        pending = [name for formula in formulas for name in REFERENCE.findall(formula)]
        while pending:
            if (name := pending.pop()) not in needed:
                needed.add(name)
                pending += REFERENCE.findall(self.definitions.get(name, ""))
        return needed

    def users_of(self, names: Iterable[str | None]) -> set[str]:
        """The definitions that depend on any of these, directly or not."""
        users: dict[str | None, list[str]] = {}
        for name, formula in self.definitions.items():
            for used in REFERENCE.findall(formula):
                users.setdefault(used, []).append(name)
        found, pending = set(), list(names)
        while pending:
            new = [name for name in users.pop(pending.pop(), ()) if name not in found]
            found.update(new)
            pending += new
        return found


def short_name(name: str) -> str:
    return name.rpartition(".")[2]


def number(value: float) -> str:
    return repr(value) if math.isfinite(value) else f"{math.copysign(1, value)}*{INFINITY}"
