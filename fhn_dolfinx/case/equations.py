"""The model in symbols: the one form from which kernels, UFL forms and Jacobians are made."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ..errors import InputError, located, suggestion, warn
from ..formulas.intervals import Interval, bounds
from ..formulas.limits import Limits
from ..formulas.parsing import Formula, parse
from ..formulas.sharing import parts, shared, substituted
from ..formulas.symbolic import (
    COORDINATES,
    SMOOTH_FUNCTIONS,
    Log,
    Power,
    T,
    Where,
    evaluate,
    jacobian_of,
    switches,
)
from ..kinetics.model import VOLTAGE
from .parameters import Definitions, Parameters, unfolded
from .schema import Anisotropy, Case, Place
from .term import Term


@dataclass(frozen=True)
class Diffusion:
    along: Term
    across: Term

    @property
    def isotropic(self) -> bool:
        return bool(self.along.expression == self.across.expression)

    @property
    def vanishes(self) -> bool:
        return bool(self.along.expression == 0 and self.isotropic)


@dataclass(frozen=True)
class RegionTerms:
    diffusion: dict[str, Diffusion]
    parameters: dict[sympy.Symbol, Term]


type Terms = dict[str, Term]


def is_condition(place: int | str) -> bool:
    return isinstance(place, str) and any(sign in place for sign in "<>=")


class Equations:
    """Every formula of a case, parsed. Terms are keyed by field."""

    def __init__(self, case: Case, dimension: int = 3) -> None:
        """Manufactured sources diffuse along the first `dimension` axes."""
        self._case, self._axes = case, COORDINATES[:dimension]
        self._used: set[str] = set()
        self.fields = {name: sympy.Symbol(name) for name in case.fields}
        self.data = {sympy.Symbol(name) for name in case.data_names}
        self._preset = case.kinetics
        #: u, if it is in mV and the time in ms.
        self.voltage = self.fields[VOLTAGE] if case.kinetics.is_ionic else None
        self._numbers: dict[sympy.Symbol, float] = {}
        self._limits = Limits(self._numbers)
        self._read_parameters()
        self.diffusion = {
            name: self._diffusion(f"fields.{name}.diffusion", field.diffusion)
            for name, field in case.fields.items()
        }
        self.reaction = self._reactions()
        self.initial = self._field_terms("initial", self._in_time)
        self.exact = self._field_terms("exact", self._in_time)
        self.source = self._field_terms("source", self._in_time)
        self.fibres = [
            self._term("mesh.fibres", component, self._in_space)
            for component in (case.mesh.fibres if isinstance(case.mesh.fibres, list) else ())
        ]
        self.amplitudes = [
            self._term(f"stimulus[{index}].amplitude", stimulus.amplitude, self._in_time)
            for index, stimulus in enumerate(case.stimulus)
        ]
        self.boundaries = [
            {
                kind: {
                    name: self._term(f"boundary[{index}].{kind}.{name}", formula, names)
                    for name, formula in getattr(boundary, kind).items()
                }
                for kind, names in (
                    ("value", self._in_time),
                    ("robin", self._in_space),
                    ("flux", self._in_time),
                )
            }
            for index, boundary in enumerate(case.boundary)
        ]
        self.conditions: Terms = {}
        for table in ("boundary", "region", "stimulus"):
            for index, entry in enumerate(getattr(case, table)):
                self._add_conditions(f"{table}[{index}].where", entry.where)
        if case.model.manufactured:
            self._add_manufactured_sources()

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
        terms = [*self.reaction.values(), *self.source.values(), *self.amplitudes]
        terms += [t for entry in self.boundaries for kind in entry.values() for t in kind.values()]
        return any(T in term.expression.free_symbols for term in terms)

    def jumps(self) -> list[sympy.Expr]:
        """The conditions in the kinetics that change as time goes on."""
        changing = {T, *self.fields.values()}
        rates = (term.expression for term in self.reaction.values())
        return [part for part in switches(*rates) if part.free_symbols & changing]

    def jacobian(self) -> sympy.Matrix:
        rates = tuple(term.expression for term in self.reaction.values())
        return jacobian_of(rates, tuple(self.fields.values()))

    @property
    def is_cell_model(self) -> bool:
        return self._preset.is_cell

    def rest_guess(self) -> list[float]:
        return [self._preset.rest.get(name, 0.0) for name in self.fields]

    def expanded(self, term: Term, regions: Iterable[int] = ()) -> Term:
        """A term in x, y, z and t alone, with the parameters that hold where these regions do."""
        parameters = dict(self.parameters)
        for index in regions:
            parameters |= self.regions[index].parameters
        return Term(term.key, unfolded(term, {s: p.expression for s, p in parameters.items()}))

    def by_region(self, term: Term, within: Sequence[sympy.Expr]) -> sympy.Expr:
        """A term without parameters. `within` says for each region whether a point is in it."""
        values = {symbol: parameter.expression for symbol, parameter in self.parameters.items()}
        for region, inside in zip(self.regions, within, strict=True):
            for symbol, parameter in region.parameters.items():
                values[symbol] = Where(inside, parameter.expression, values[symbol])
        return unfolded(term, values)

    def _in_box(self, term: Term, box: np.ndarray) -> tuple[sympy.Expr, dict[sympy.Symbol, Any]]:
        within = sympy.symbols(f"_within:{len(self.regions)}")
        boxes = dict.fromkeys(within, (0.0, 1.0)) | dict(zip(COORDINATES, box.T, strict=True))
        return self.by_region(term, within), boxes | dict.fromkeys(self.data, (-np.inf, np.inf))

    def bounds(self, term: Term, box: np.ndarray, others: Mapping[sympy.Symbol, Any]) -> Interval:
        """In a box, and in any region. `others` has the bounds of t and the fields."""
        expression, boxes = self._in_box(term, box)
        return bounds(expression, {**boxes, **others})

    def is_bounded(self, term: Term, box: np.ndarray) -> bool:
        """Whether all that the term makes of the coordinates is surely finite in a box."""
        if not term.expression.free_symbols & self.in_space:
            return True
        expression, boxes = self._in_box(term, box)
        # An exponential may overflow on its way to 0; only a pole or a logarithm is singular.
        suspects = [
            1 / part.base if part.is_Pow else part
            for part in parts(expression)
            if isinstance(part, (Log, SMOOTH_FUNCTIONS["tan"], Power))
            or (part.is_Pow and part.exp.is_negative)
            if part.free_symbols <= boxes.keys() - self.data  # which peak anywhere, not on faces
        ]
        return all(np.isfinite(bounds(suspect, boxes)).all() for suspect in suspects)

    @property
    def needs_mesh_fibres(self) -> bool:
        return self.anisotropic and not self.fibres

    def needed_by(self, *terms: Term) -> set[sympy.Symbol]:
        """The symbols on which they depend, directly or through parameters."""
        needed = set().union(*(term.expression.free_symbols for term in terms))
        tables = [self.parameters, *(region.parameters for region in self.regions)]
        for symbol in reversed(self.parameters):
            for table in tables if symbol in needed else ():
                needed |= table[symbol].expression.free_symbols if symbol in table else set()
        return needed

    def regions_that_change(self, term: Term) -> list[int]:
        needed = self.needed_by(term)
        return [i for i, region in enumerate(self.regions) if needed & region.parameters.keys()]

    def check_usage(self) -> None:
        """Refuse or report the keys that would have no effect."""
        case, defaults = self._case, self._preset.parameters
        for name, value in case.model.parameters.items():
            if name not in self._used and name not in defaults:
                known = f" {suggestion(name, defaults)}" if defaults else ""
                raise InputError(f"model.parameters.{name}: no formula uses it. Remove it.{known}")
            if name not in self._used and value != defaults[name]:
                warn(f"model.parameters.{name} has no effect: no formula uses it.")
        for name in case.data_names:
            if name not in self._used:
                warn(f"data.{name} has no effect: no formula uses it.")
        for index, boundary in enumerate(case.boundary):
            for name in boundary.flux:
                if not self.diffuses(name):
                    raise InputError(
                        f"boundary[{index}].flux.{name}: {name} does not diffuse, so it has no "
                        "flux. Give it a diffusion, or use a stimulus."
                    )
            for name in boundary.robin:
                if not self.diffuses(name):
                    warn(f"boundary[{index}].robin.{name} has no effect: {name} does not diffuse.")
        for index, stimulus in enumerate(case.stimulus):
            if stimulus.start >= case.time.end:
                warn(f"stimulus[{index}] has no effect: it starts at or after time.end.")
        if case.mesh.fibres is not None and not self.anisotropic:
            warn("mesh.fibres has no effect: no diffusion differs along and across them.")
        if case.space.gradient_penalty and not any(map(self.diffuses, self.fields)):
            warn("space.gradient_penalty has no effect: no field diffuses.")

    def of_state(self, key: str, formula: Formula) -> Term:
        """A further formula, which may use the fields."""
        term = self._parsed(key, formula, {*self._in_time, *self.fields})
        return Term(key, self._limits(substituted(term.expression, self._intermediates)))

    def _parsed(self, key: str, formula: Formula, names: set[str]) -> Term:
        with located(key):
            expression = parse(formula, names)
        self._used |= {symbol.name for symbol in expression.free_symbols}
        return Term(key, expression)

    def _term(self, key: str, formula: Formula, names: set[str]) -> Term:
        expression = self._parsed(key, formula, names).expression
        if dynamic := sorted(map(str, expression.free_symbols & self._intermediates.keys())):
            raise InputError(
                f"{key}: {dynamic[0]} depends on the fields, so only a reaction can use it."
            )
        return Term(key, self._limits(expression))

    def _field_terms(self, kind: str, names: set[str]) -> Terms:
        formulas = {name: getattr(field, kind) for name, field in self._case.fields.items()}
        return {
            name: self._term(f"fields.{name}.{kind}", formula, names)
            for name, formula in formulas.items()
            if formula is not None
        }

    def _read_parameters(self) -> None:
        """Those that depend on the fields are intermediates: only the reactions hold them."""
        case, formulas = self._case, self._preset.parameters | self._case.model.parameters
        self._in_space = {"x", "y", "z", *case.data_names, *formulas}
        self._in_time = {*self._in_space, "t"}
        of_state = {*self._in_space, *self.fields}

        def parsed(key: str, table: Mapping[str, Formula], names: set[str]) -> Definitions:
            return {sympy.Symbol(n): self._parsed(f"{key}.{n}", x, names) for n, x in table.items()}

        own = {n: x for n, x in formulas.items() if n not in case.model.parameters}
        base = parsed("model", own, {*of_state, "t"})
        base |= parsed("model.parameters", case.model.parameters, of_state)
        regional = [
            parsed(f"region[{index}].parameters", region.parameters, of_state)
            for index, region in enumerate(case.region)
        ]
        split = Parameters(base, regional, {*COORDINATES, *self.data}, {T, *self.fields.values()})
        self._intermediates = split.intermediates
        #: The coordinates, the data, and the parameters that are formulas in them.
        self.in_space = split.in_space
        self.parameters = self._with_limits(split.static)
        for symbol, term in self.parameters.items():
            if term.expression.free_symbols <= self._numbers.keys():
                self._numbers[symbol] = float(evaluate(term.expression, self._numbers))
        self._limits = Limits(self._numbers)
        self.regions = [
            RegionTerms(
                {
                    name: self._diffusion(f"region[{index}].diffusion.{name}", value)
                    for name, value in region.diffusion.items()
                },
                self._with_limits(split.regional[index]),
            )
            for index, region in enumerate(case.region)
        ]

    def _with_limits(self, terms: Definitions) -> Definitions:
        return {
            symbol: Term(term.key, self._limits(term.expression))
            if term.expression.free_symbols & self.in_space or not self._preset.is_cell
            else term
            for symbol, term in terms.items()
        }

    def _reactions(self) -> Terms:
        limits, names = Limits(self._numbers, self.voltage), {*self._in_time, *self.fields}
        terms = {}
        for name, field in self._case.fields.items():
            formula = self._preset.reaction[name] if field.reaction is None else field.reaction
            term = self._parsed(f"fields.{name}.reaction", formula, names)
            terms[name] = Term(term.key, limits(substituted(term.expression, self._intermediates)))
        return terms

    def _diffusion(self, key: str, value: Formula | Anisotropy) -> Diffusion:
        if isinstance(value, Anisotropy):
            along = self._term(f"{key}.along", value.along, self._in_space)
            across = self._term(f"{key}.across", value.across, self._in_space)
        else:
            along = across = self._term(key, value, self._in_space)
        for term in (along, across):
            if term.expression.is_number and term.expression < 0:
                raise InputError(f"{term.key}: a diffusion must not be negative. Use 0 or more.")
        return Diffusion(along, across)

    def _add_conditions(self, key: str, place: Place) -> None:
        for part in place if isinstance(place, list) else [place]:
            if is_condition(part):
                # A mesh may also have a group of this name; a condition is the likelier meaning.
                self.conditions[str(part)] = self._term(key, str(part), self._in_space)

    def _add_manufactured_sources(self) -> None:
        missing = [name for name in self.fields if name not in self.exact]
        if missing:
            raise InputError(f"model.manufactured: it needs fields.{missing[0]}.exact. Add that.")
        if any(region.diffusion for region in self.regions) or (self.needs_mesh_fibres):
            raise InputError(
                "model.manufactured: it needs diffusion and fibres as formulas, and no region "
                "with its own diffusion. Give fields.*.source yourself instead."
            )
        differentiated = [*self.exact.values(), *self.fibres]
        differentiated += [t for part in self.diffusion.values() for t in (part.along, part.across)]
        if self.needed_by(*differentiated) & self.data:
            raise InputError(
                "model.manufactured: it needs the slopes of `exact` and of the diffusion, which "
                "data do not have. Give fields.*.source yourself instead."
            )
        exact = {self.fields[name]: self.expanded(self.exact[name]) for name in self.fields}
        solution = {symbol: shared(term.expression) for symbol, term in exact.items()}
        for name, symbol in self.fields.items():
            if name in self.source:
                raise InputError(f"fields.{name}.source: model.manufactured makes it. Keep one.")
            flux = self._tensor(name) * sympy.Matrix([solution[symbol]]).jacobian(self._axes).T
            divergence = sum(flux[axis].diff(x) for axis, x in enumerate(self._axes))
            reaction = substituted(self.reaction[name].expression, solution)
            source = solution[symbol].diff(T) - divergence - reaction
            self.source[name] = Term(exact[symbol].key, source)

    def _tensor(self, field: str) -> sympy.Matrix:
        diffusion = self.diffusion[field]
        along, across = (self.expanded(t).expression for t in (diffusion.along, diffusion.across))
        if diffusion.isotropic:
            return across * sympy.eye(len(self._axes))
        components = [self.expanded(term).expression for term in self.fibres]
        fibre = sympy.Matrix([*components, 0, 0][: len(self._axes)])
        return across * sympy.eye(len(self._axes)) + (along - across) * fibre * fibre.T / fibre.dot(
            fibre
        )
