"""Kinetics as text in the language of formulas: what a preset and a model file both become."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

VOLTAGE = "u"


class Keys(NamedTuple):
    """Those of the case's `[model]` table that say how its file is read."""

    voltage: str | None = None
    voltage_unit: str | None = None
    stimulus: tuple[str, ...] = ()
    time_unit: str | None = None


@dataclass(frozen=True)
class Definition:
    reaction: dict[str, str] = field(default_factory=dict)
    #: Constants, and named intermediates, which may depend on the fields.
    parameters: dict[str, float | str] = field(default_factory=dict)
    #: Where the search for the rest state begins. A cell model starts from this very state.
    rest: dict[str, float] = field(default_factory=dict)
    #: Those of `rest` that a file gives by its parameters, as formulas.
    initial: dict[str, str] = field(default_factory=dict)
    is_cell: bool = False
    #: Whether u is a voltage in mV, and the time in ms.
    is_ionic: bool = False
    #: Whether u only shows a voltage that the file prescribes, so that no pulse can fire the cell.
    is_clamped: bool = False
    #: Parameters of which at most one may be other than 0 in any place.
    cell_types: Sequence[str] = ()
    #: Other names of fields and parameters, such as a file's "ikr.g_Kr".
    aliases: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    #: A file's voltage, stimulus and unit of time, as they were taken; and a hash of its content.
    reading: dict[str, str] = field(default_factory=dict)
    fingerprint: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def time_unit(self) -> str | None:
        return "ms" if self.is_ionic else None
