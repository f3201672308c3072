"""Parameters, data and formulas at reference points of the cells, regions included."""

import copy
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import sympy

from ..case.equations import Equations
from ..case.formula import Formula
from ..case.schema import Case, Part
from ..case.usage import check_cell_types
from ..data.datum import Datum, Spots
from ..data.sources import Sources
from ..errors import InputError, located
from ..formulas.symbolic import COORDINATES, Less, T, at_points, evaluate, switches
from ..geometry.domain import Cells, Domain
from ..geometry.places import Places, warn_of_hidden_groups
from ..parallel import collectively

type Values = dict[sympy.Symbol, Any]


class Tissue:
    def __init__(
        self,
        case: Case,
        equations: Equations,
        domain: Domain,
        sources: Sources,
        *,
        may_miss_regions: bool = False,
    ) -> None:
        self.equations, self.domain = equations, domain
        self.data: dict[sympy.Symbol, Datum] = {}
        for name, source in sources.items():
            with located(f"data.{name}"):
                self.data[sympy.Symbol(name)] = source(domain)
        self._may_miss_regions, self._is_cut = may_miss_regions, bool(case.mesh.cuts)
        self.region_cells: list[np.ndarray] = []
        for index, region in enumerate(case.region):
            with located(f"region[{index}].where"):
                self.region_cells.append(self.places.cells(region.where))
        #: Symbols that are 1 in some cells and 0 in the others: first the regions'.
        self.cell_masks = {
            sympy.Symbol(f"_cells{index}"): mask for index, mask in enumerate(self.region_cells)
        }
        #: By field: the diffusion that matches a speed, as (cells, directions). NaN without one.
        self.matched: dict[str, np.ndarray] = {}
        self.constants: dict[sympy.Symbol, float] = {}  # the parameters that are alike everywhere
        for symbol, formula in equations.parameters.items():
            overridden = any(symbol in region.parameters for region in equations.regions)
            if not overridden and formula.expression.free_symbols <= self.constants.keys():
                self.constants[symbol] = float(formula.values(self.constants))
        self.varying = {*COORDINATES, *self.data, *equations.parameters} - self.constants.keys()
        warn_of_hidden_groups(domain, equations)
        if equations.fibres and len(equations.fibres) < domain.ambient_dimension:
            raise InputError(f"mesh.fibres: give {domain.ambient_dimension} components.")
        if equations.needs_mesh_fibres and domain.fibres is None:
            raise InputError("mesh.fibres: diffusion along fibres needs them. Give [1, 0, 0], say.")
        if types := [Formula(x, sympy.Symbol(x)) for x in case.kinetics.cell_types]:
            with collectively(domain.comm):
                check_cell_types(case.kinetics, self.values(domain.centre, slice(None), *types))

    @property
    def places(self) -> Places:
        return Places(self.domain, self.equations, self._holds, may_be_empty=self._may_miss_regions)

    def with_datum(self, symbol: sympy.Symbol, datum: Datum) -> "Tissue":
        other = copy.copy(self)
        other.data = self.data | {symbol: datum}
        return other

    def at(self, spots: Spots, needed: Collection[sympy.Symbol]) -> Values:
        """The coordinates, and those of the data that are needed."""
        values = at_points(spots.positions)
        for symbol in (symbol for symbol in self.data if symbol in needed):
            with located(f"data.{symbol}"):
                values[symbol] = self.data[symbol].at(spots)
                if not (is_finite := np.isfinite(values[symbol])).all():
                    place = ", ".join(f"{x:.4g}" for x in spots.positions[~is_finite][0])
                    raise InputError(f"it is NaN or infinite at ({place}). Put a number there.")
        return values

    def evaluate(self, expression: sympy.Expr, spots: Spots) -> np.ndarray:
        """Of an expression in the coordinates, the data and `cell_masks`: (cells, points)."""
        masks = {symbol: mask[spots.cells, None] for symbol, mask in self.cell_masks.items()}
        values = evaluate(expression, self.at(spots, expression.free_symbols) | masks)
        return np.broadcast_to(values, spots.positions.shape[:-1])

    def spots(self, reference: np.ndarray, cells: Cells) -> Spots:
        return Spots(self.domain.points(reference, cells), cells, reference)

    def fingerprints(self, reference: np.ndarray) -> dict[str, str]:
        """Of the data: of their sources, or else of their values at these points. Collective."""
        return {
            symbol.name: datum.fingerprint
            or self.domain.fingerprint(self.sample(Formula(f"data.{symbol}", symbol), reference))
            for symbol, datum in self.data.items()
        }

    def _holds(self, condition: str, points: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
        formula = self.equations.conditions[condition]
        with collectively(self.domain.comm):
            if cells is not None:
                return self.evaluate(self.in_coordinates(formula), Spots(points, cells)) != 0
            expression = self.equations.expanded(formula).expression
            spots = Spots(points[:, None], slice(None), self.domain.centre)
            truth = evaluate(expression, self.at(spots, expression.free_symbols)) != 0
            return np.broadcast_to(truth, (len(points), 1))[:, 0].copy()

    def holds(self, expression: sympy.Expr, reference: np.ndarray) -> np.ndarray:
        """Where an expression for `evaluate` is not 0: (cells, points). Collective."""
        truth = np.empty((self.domain.local_cells, len(reference)), bool)
        with collectively(self.domain.comm):
            for cells in self.domain.chunks(len(reference), len(truth)):
                truth[cells] = self.evaluate(expression, self.spots(reference, cells)) != 0
        return truth

    def in_coordinates(self, formula: Formula) -> sympy.Expr:
        """The formula in x, y, z, t, the data and the symbols of `cell_masks`."""
        return self.equations.by_region(formula, list(self.cell_masks)[: len(self.region_cells)])

    def volume(self, part: Part) -> sympy.Expr:
        """One part of a stimulus's place, as for `in_coordinates`: it is not 0 within it."""
        if part == "all":
            return sympy.S.One
        if self.equations.is_condition(part):
            return self.in_coordinates(self.equations.conditions[str(part)])
        symbol = sympy.Symbol(f"_cells{len(self.cell_masks)}")
        self.cell_masks[symbol] = self.places.touching(part)
        return symbol

    def values(
        self,
        reference: np.ndarray,
        cells: Cells,
        *formulas: Formula,
        t: float = 0.0,
        conditions: Values | None = None,
    ) -> Values:
        """The symbols of space and time, as arrays that broadcast to (cells, points).

        Given `formulas`, only those that they need. `conditions` are taken as they are given.
        """
        needed = self.equations.needed_by(*formulas) if formulas else self.varying
        values: Values = {**self.at(self.spots(reference, cells), needed), **self.constants, T: t}
        values |= conditions or {}
        for symbol, formula in self.equations.parameters.items():
            if symbol not in self.constants and symbol in needed:
                overrides = [region.parameters.get(symbol) for region in self.equations.regions]
                values[symbol] = self.by_region(formula, overrides, values, cells)
        return values

    def by_region(
        self,
        formula: Formula,
        overrides: list[Formula | None],
        values: Values,
        cells: Cells,
        minimum: float = -np.inf,
    ) -> np.ndarray:
        """The formula, or a region's own. Of overlapping regions, the last holds."""
        result = np.empty(values[COORDINATES[0]].shape)
        remaining = np.ones(len(result), bool)
        pairs = list(zip(self.region_cells, overrides, strict=True))
        applying = [(mask[cells], own) for mask, own in reversed(pairs) if own is not None]
        for mask, own in [*applying, (remaining, formula)]:
            chosen = mask & remaining
            known = {s: values[s][chosen] if np.ndim(values[s]) else values[s] for s in values}
            result[chosen] = own.values(known, minimum=minimum)
            remaining &= ~chosen
        return result

    def sided(self, reference: np.ndarray, *formulas: Formula) -> np.ndarray:
        """The reference points at which to evaluate these formulas."""
        return self.domain.just_inside(reference) if self._switches(*formulas) else reference

    def sided_values(self, reference: np.ndarray, cells: Cells, *formulas: Formula) -> Values:
        """`values` for formulas of the tissue. Each cell takes its own side of a jump.

        The edges of a cut box follow a curve only nearly, so there the cell's centre decides.
        """
        followed = [
            switch
            for switch in (self._switches(*formulas) if self._is_cut else ())
            if isinstance(switch, Less)
            and not self.equations.needed_by(Formula("", switch)) & self.equations.data
        ]
        centres = self.values(self.domain.centre, cells, *formulas) if followed else {}
        conditions = {x: evaluate(x, centres) for x in followed if x.free_symbols <= centres.keys()}
        return self.values(
            self.sided(reference, *formulas), cells, *formulas, conditions=conditions
        )

    def _switches(self, *formulas: Formula) -> list[sympy.Expr]:
        """In these formulas, and in any parameter."""
        tables = [self.equations.parameters, *(own.parameters for own in self.equations.regions)]
        parameters = (formula for table in tables for formula in table.values())
        return switches(*(formula.expression for formula in (*formulas, *parameters)))

    def tabulate(
        self, function: Callable[[slice], np.ndarray], shape: tuple[int, ...]
    ) -> np.ndarray:
        """An array of (cells, *shape) from a function of some cells. Collective."""
        table = np.empty((self.domain.local_cells, *shape))
        with collectively(self.domain.comm):
            for cells in self.domain.chunks(int(np.prod(shape)), len(table)):
                table[cells] = function(cells)
        return table

    def sample(self, formula: Formula, reference: np.ndarray, t: float = 0.0) -> np.ndarray:
        """(cells, points). Collective."""
        points = self.sided(reference, formula)
        return self.tabulate(
            lambda cells: formula.values(self.values(points, cells, formula, t=t)), (len(points),)
        )
