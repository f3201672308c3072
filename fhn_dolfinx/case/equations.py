"""The model in symbols: the one form from which kernels, UFL forms and Jacobians are made."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ..errors import InputError, located
from ..formulas.limits import Limits
from ..formulas.parsing import FormulaText, parse
from ..formulas.sharing import substituted
from ..formulas.symbolic import (
    COORDINATES,
    Slopes,
    T,
    Where,
    evaluate,
    jacobian_of,
    switches,
)
from ..model.definition import VOLTAGE
from ..model.rates import Jacobian, Rates
from .formula import Formula
from .parameters import Definitions, Parameters, apply_scales, unfolded
from .schema import Anisotropy, Case, Part, Place, Speeds, owners


@dataclass(frozen=True)
class Diffusion:
    along: Formula
    across: Formula
    #: In the same directions, if the case gives them. The formulas are then their squares, which
    #: stand in until the planner has matched them.
    speeds: tuple[float, ...] | None = None

    @property
    def isotropic(self) -> bool:
        return bool(self.along.expression == self.across.expression)

    @property
    def vanishes(self) -> bool:
        return bool(self.along.expression == 0 and self.isotropic)


@dataclass(frozen=True)
class RegionFormulas:
    diffusion: dict[str, Diffusion]
    parameters: dict[sympy.Symbol, Formula]


type Formulas = dict[str, Formula]


def _of_speed(key: str, speed: float | Speeds) -> Diffusion:
    speeds = (speed.along, speed.across) if isinstance(speed, Speeds) else (speed, speed)
    along, across = (Formula(key, parse(x**2, ())) for x in speeds)
    return Diffusion(along, across, speeds)


class Equations:
    """Every formula of a case, parsed. They are keyed by field."""

    def __init__(self, case: Case) -> None:
        self._case = case
        #: The names that some formula uses.
        self.used: set[str] = set()
        self.fields = {name: sympy.Symbol(name) for name in case.fields}
        self.data = {sympy.Symbol(name) for name in case.data_names}
        self._preset = case.kinetics
        #: u, if it is in mV and the time in ms.
        self.voltage = self.fields[VOLTAGE] if case.kinetics.is_ionic else None
        #: The values of the parameters that are plain numbers outside all regions.
        self.numbers: dict[sympy.Symbol, float] = {}
        self._limits = Limits(self.numbers)
        self._read_parameters()
        self.diffusion = {
            name: self._diffusion(f"fields.{name}.diffusion", field.diffusion)
            if field.speed is None
            else _of_speed(f"fields.{name}.speed", field.speed)
            for name, field in case.fields.items()
        }
        self.reaction = self._reactions()
        self.initial = self._field_formulas("initial", self._in_time)
        self.exact = self._field_formulas("exact", self._in_time)
        self.source = self._field_formulas("source", self._in_time)
        self._rest = self._preset.rest | self._starts_from_parameters()
        self.fibres = [
            self._formula("mesh.fibres", component, self._in_space)
            for component in (case.mesh.fibres if isinstance(case.mesh.fibres, list) else ())
        ]
        self.amplitudes = [
            self._formula(f"stimulus[{index}].amplitude", stimulus.amplitude, self._in_time)
            for index, stimulus in enumerate(case.stimulus)
        ]
        self.boundaries = [
            {
                kind: {
                    name: self._formula(f"boundary[{index}].{kind}.{name}", text, names)
                    for name, text in getattr(boundary, kind).items()
                }
                for kind, names in (
                    ("value", self._in_time),
                    ("robin", self._in_space),
                    ("flux", self._in_time),
                )
            }
            for index, boundary in enumerate(case.boundary)
        ]
        #: The texts that the case gives as places.
        self.places: set[str] = set()
        self.conditions: Formulas = {}
        #: Why a place with <, > or = is no condition. It may still be the name of a group.
        self.not_conditions: dict[str, str] = {}
        for table in ("boundary", "region", "stimulus"):
            for index, entry in enumerate(getattr(case, table)):
                self._add_conditions(f"{table}[{index}].where", entry.where)

    def is_condition(self, part: Part) -> bool:
        return isinstance(part, str) and part in self.conditions

    def diffusions_of(self, field: str) -> list[Diffusion]:
        in_regions = [region.diffusion.get(field) for region in self.regions]
        return [self.diffusion[field], *filter(None, in_regions)]

    def diffuses(self, field: str) -> bool:
        return not all(diffusion.vanishes for diffusion in self.diffusions_of(field))

    @property
    def anisotropic(self) -> bool:
        return any(not part.isotropic for name in self.fields for part in self.diffusions_of(name))

    def forced_in_time(self) -> bool:
        """Whether a formula of the user's drives the fields, and depends on t."""
        if self._case.model.manufactured:
            return False
        formulas = [*self.reaction.values(), *self.source.values(), *self.amplitudes]
        formulas += [
            t for entry in self.boundaries for kind in entry.values() for t in kind.values()
        ]
        return any(T in formula.expression.free_symbols for formula in formulas)

    def jumps(self) -> list[sympy.Expr]:
        """The conditions in the kinetics that change as time goes on."""
        changing = {T, *self.fields.values()}
        rates = (formula.expression for formula in self.reaction.values())
        return [part for part in switches(*rates) if part.free_symbols & changing]

    def jacobian(self) -> Slopes:
        rates = tuple(formula.expression for formula in self.reaction.values())
        return jacobian_of(rates, tuple(self.fields.values()))

    @property
    def rates(self) -> Rates:
        return Rates(tuple(x.expression for x in self.reaction.values()), (*self.fields.values(),))

    @cached_property
    def slopes(self) -> Jacobian:
        """The Jacobian for numbers alone, which is far quicker to make than that in symbols."""
        return Jacobian(self.rates)

    def jacobians_at(self, values: Mapping[sympy.Symbol, Any]) -> np.ndarray:
        """(..., rates, fields), over the arrays of the values. They hold the fields too."""
        entries = self.slopes.entries
        slopes = dict(zip(entries, self.slopes.at(entries, values), strict=True))
        arrays = [*slopes.values(), *(values[field] for field in self.fields.values())]
        count, shape = len(self.fields), np.broadcast_shapes(*{*map(np.shape, arrays)})
        jacobians = np.zeros((*shape, count, count))
        for (row, column), slope in slopes.items():
            jacobians[..., row, column] = slope
        return jacobians

    @property
    def is_cell_model(self) -> bool:
        return self._preset.is_cell

    def rest_guess(self) -> list[float]:
        return [self._rest.get(name, 0.0) for name in self.fields]

    def _starts_from_parameters(self) -> dict[str, float]:
        """A model file's initial values that are uniform. The others become initial data."""
        uniform = {}
        for name, text in self._preset.initial.items():
            start = self._formula(f"model.file: the initial value of {name}", text, self._in_space)
            if not (self.needed_by(start) & self.in_space or self.regions_that_change(start)):
                uniform[name] = float(evaluate(start.expression, self.numbers))
            elif self._case.model.prepace:
                raise InputError(f"{start.key} varies in space. Remove that, or model.prepace.")
            elif not (self._case.initial or name in self.exact):
                self.initial.setdefault(name, start)
        return uniform

    def expanded(self, formula: Formula, regions: Iterable[int] = ()) -> Formula:
        """The formula in x, y, z and t alone, with the parameters of these regions."""
        parameters = dict(self.parameters)
        for index in regions:
            parameters |= self.regions[index].parameters
        return Formula(
            formula.key, unfolded(formula, {s: p.expression for s, p in parameters.items()})
        )

    def by_region(self, formula: Formula, within: Sequence[sympy.Expr]) -> sympy.Expr:
        """A formula without parameters. `within` says for each region whether a point is in it."""
        values = {symbol: parameter.expression for symbol, parameter in self.parameters.items()}
        for region, inside in zip(self.regions, within, strict=True):
            for symbol, parameter in region.parameters.items():
                values[symbol] = Where(inside, parameter.expression, values[symbol])
        return unfolded(formula, values)

    @property
    def needs_mesh_fibres(self) -> bool:
        return self.anisotropic and not self.fibres

    def needed_by(self, *formulas: Formula) -> set[sympy.Symbol]:
        """The symbols on which they depend, directly or through parameters."""
        needed = set().union(*(formula.expression.free_symbols for formula in formulas))
        tables = [self.parameters, *(region.parameters for region in self.regions)]
        for symbol in reversed(self.parameters):
            for table in tables if symbol in needed else ():
                needed |= table[symbol].expression.free_symbols if symbol in table else set()
        return needed

    def regions_that_change(self, formula: Formula) -> list[int]:
        needed = self.needed_by(formula)
        return [i for i, region in enumerate(self.regions) if needed & region.parameters.keys()]

    def of_state(self, key: str, text: FormulaText) -> Formula:
        """A further formula, which may use the fields."""
        formula = self._parsed(key, text, {*self._in_time, *self.fields})
        return Formula(key, self._limits(substituted(formula.expression, self._intermediates)))

    def _parsed(self, key: str, text: FormulaText, names: set[str]) -> Formula:
        with located(key):
            expression = parse(text, names)
        self.used |= {symbol.name for symbol in expression.free_symbols}
        return Formula(key, expression)

    def _formula(self, key: str, text: FormulaText, names: set[str]) -> Formula:
        expression = self._parsed(key, text, names).expression
        for symbol in sorted(expression.free_symbols & self._intermediates.keys(), key=str):
            needs = self._intermediates[symbol].free_symbols
            if needs & {*self.fields.values()}:
                raise InputError(
                    f"{key}: {symbol} depends on the fields, so only a reaction can use it."
                )
            if T in needs and "t" not in names:
                raise InputError(f"{key}: {symbol} depends on time, and this formula may not.")
        return Formula(key, self._limits(substituted(expression, self._intermediates)))

    def _field_formulas(self, kind: str, names: set[str]) -> Formulas:
        texts = {name: getattr(field, kind) for name, field in self._case.fields.items()}
        return {
            name: self._formula(f"fields.{name}.{kind}", text, names)
            for name, text in texts.items()
            if text is not None
        }

    def _read_parameters(self) -> None:
        """Those that depend on t or the fields are intermediates, which formulas hold in full."""
        case, texts = self._case, self._preset.parameters | self._case.model.parameters
        self._in_space = {"x", "y", "z", *case.data_names, *texts}
        self._in_time = {*self._in_space, "t"}
        of_state = {*self._in_time, *self.fields}

        def parsed(key: str, table: Mapping[str, FormulaText], names: set[str]) -> Definitions:
            return {sympy.Symbol(n): self._parsed(f"{key}.{n}", x, names) for n, x in table.items()}

        own = {n: x for n, x in texts.items() if n not in case.model.parameters}
        base = parsed("model", own, of_state)
        base |= parsed("model.parameters", case.model.parameters, of_state)
        regional = [
            parsed(f"region[{index}].parameters", region.parameters, of_state)
            for index, region in enumerate(case.region)
        ]
        scales = [
            parsed(f"{key}.scale", x.scale or {}, of_state) for key, x in owners(case).items()
        ]
        apply_scales(base, regional, scales)
        split = Parameters(base, regional, {*COORDINATES, *self.data}, {T, *self.fields.values()})
        self._intermediates = split.intermediates
        #: The coordinates, the data, and the parameters that are formulas in them.
        self.in_space = split.in_space
        self.parameters = self._with_limits(split.static)
        for symbol, formula in self.parameters.items():
            if formula.expression.free_symbols <= self.numbers.keys():
                self.numbers[symbol] = float(evaluate(formula.expression, self.numbers))
        self._limits = Limits(self.numbers)
        self.regions = [
            RegionFormulas(
                {
                    name: self._diffusion(f"region[{index}].diffusion.{name}", value)
                    for name, value in region.diffusion.items()
                }
                | {
                    name: _of_speed(f"region[{index}].speed.{name}", value)
                    for name, value in (region.speed or {}).items()
                },
                self._with_limits(split.regional[index]),
            )
            for index, region in enumerate(case.region)
        ]

    def _with_limits(self, formulas: Definitions) -> Definitions:
        return {
            symbol: Formula(formula.key, self._limits(formula.expression))
            if formula.expression.free_symbols & self.in_space or not self._preset.is_cell
            else formula
            for symbol, formula in formulas.items()
        }

    def _reactions(self) -> Formulas:
        limits, names = Limits(self.numbers, self.voltage), {*self._in_time, *self.fields}
        formulas = {}
        for name, field in self._case.fields.items():
            text = self._preset.reaction[name] if field.reaction is None else field.reaction
            formula = self._parsed(f"fields.{name}.reaction", text, names)
            formulas[name] = Formula(
                formula.key, limits(substituted(formula.expression, self._intermediates))
            )
        return formulas

    def _diffusion(self, key: str, value: FormulaText | Anisotropy) -> Diffusion:
        if isinstance(value, Anisotropy):
            along = self._formula(f"{key}.along", value.along, self._in_space)
            across = self._formula(f"{key}.across", value.across, self._in_space)
        else:
            along = across = self._formula(key, value, self._in_space)
        for formula in (along, across):
            if formula.expression.is_number and formula.expression < 0:
                raise InputError(f"{formula.key}: a diffusion must not be negative. Use 0 or more.")
        return Diffusion(along, across)

    def _add_conditions(self, key: str, place: Place) -> None:
        for part in place if isinstance(place, list) else [place]:
            self.places.add(str(part))
            if not (isinstance(part, str) and any(sign in part for sign in "<>=")):
                continue
            try:
                self.conditions[part] = self._formula(key, part, self._in_space)
            except InputError as error:
                if self._case.mesh.file is None:
                    raise
                self.not_conditions[part] = str(error).removeprefix(f"{key}: ")
