"""Parameters, diffusion and formulas at reference points of the cells, regions included."""

import copy
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import sympy

from ..case.equations import Diffusion, Equations, is_condition
from ..case.schema import Case
from ..case.term import Term
from ..data.datum import Datum, Spots
from ..data.sources import Sources
from ..errors import InputError, located
from ..formulas.symbolic import COORDINATES, T, at_points, evaluate, has_jumps
from ..geometry import fibres, shapes
from ..geometry.domain import Cells, Domain, inverses
from ..geometry.places import Places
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
        self._may_miss_regions = may_miss_regions
        self._regions = []
        for index, (region, terms) in enumerate(zip(case.region, equations.regions, strict=True)):
            with located(f"region[{index}].where"):
                self._regions.append((self.places.cells(region.where), terms))
        self.region_cells = [mask for mask, _ in self._regions]
        #: Symbols that are 1 in some cells and 0 in the others: first the regions'.
        self.cell_masks = {
            sympy.Symbol(f"_cells{index}"): mask for index, mask in enumerate(self.region_cells)
        }
        self.constants: dict[sympy.Symbol, float] = {}  # the parameters that are alike everywhere
        for symbol, term in equations.parameters.items():
            overridden = any(symbol in terms.parameters for _, terms in self._regions)
            if not overridden and term.expression.free_symbols <= self.constants.keys():
                self.constants[symbol] = float(term.values(self.constants))
        self.varying = {*COORDINATES, *self.data, *equations.parameters} - self.constants.keys()
        if equations.fibres and len(equations.fibres) < domain.ambient_dimension:
            raise InputError(f"mesh.fibres: give {domain.ambient_dimension} components.")
        if equations.needs_mesh_fibres and domain.fibres is None:
            raise InputError("mesh.fibres: diffusion along fibres needs them. Give [1, 0, 0], say.")

    @property
    def places(self) -> Places:
        return Places(self.domain, self._holds, may_be_empty=self._may_miss_regions)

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
            or self.domain.fingerprint(self.sample(Term(f"data.{symbol}", symbol), reference))
            for symbol, datum in self.data.items()
        }

    def _holds(self, condition: str, points: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
        term = self.equations.conditions[condition]
        with collectively(self.domain.comm):
            if cells is not None:
                return self.evaluate(self.in_coordinates(term), Spots(points, cells)) != 0
            expression = self.equations.expanded(term).expression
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

    def in_coordinates(self, term: Term) -> sympy.Expr:
        """The term in x, y, z, t, the data and the symbols of `cell_masks`."""
        return self.equations.by_region(term, list(self.cell_masks)[: len(self._regions)])

    def volume(self, part: int | str) -> sympy.Expr:
        """One part of a stimulus's place, as for `in_coordinates`: it is not 0 within it."""
        if part == "all":
            return sympy.S.One
        if is_condition(part):
            return self.in_coordinates(self.equations.conditions[str(part)])
        symbol = sympy.Symbol(f"_cells{len(self.cell_masks)}")
        self.cell_masks[symbol] = self.places.touching(part)
        return symbol

    def is_bounded(self, term: Term) -> bool:
        return self.equations.is_bounded(term, self.domain.bounding_box)

    def values(self, reference: np.ndarray, cells: Cells, *terms: Term, t: float = 0.0) -> Values:
        """The symbols of space and time, as arrays that broadcast to (cells, points).

        Given `terms`, only those that they need.
        """
        needed = self.equations.needed_by(*terms) if terms else self.varying
        values: Values = {**self.at(self.spots(reference, cells), needed), **self.constants, T: t}
        for symbol, term in self.equations.parameters.items():
            if symbol not in self.constants and symbol in needed:
                overrides = [(mask, terms.parameters.get(symbol)) for mask, terms in self._regions]
                values[symbol] = self._by_region(term, overrides, values, cells)
        return values

    def _by_region(
        self,
        term: Term,
        overrides: list[tuple[np.ndarray, Term | None]],
        values: Values,
        cells: Cells,
        minimum: float = -np.inf,
    ) -> np.ndarray:
        """Each term where it applies; of overlapping regions, the last."""
        result = np.empty(values[COORDINATES[0]].shape)
        remaining = np.ones(len(result), bool)
        applying = [(mask[cells], own) for mask, own in reversed(overrides) if own is not None]
        for mask, own in [*applying, (remaining, term)]:
            chosen = mask & remaining
            known = {s: values[s][chosen] if np.ndim(values[s]) else values[s] for s in values}
            result[chosen] = own.values(known, minimum=minimum)
            remaining &= ~chosen
        return result

    def sided(self, reference: np.ndarray, *terms: Term) -> np.ndarray:
        """The reference points at which to evaluate these terms."""
        parameters = [*self.equations.parameters.values()]
        parameters += [term for _, own in self._regions for term in own.parameters.values()]
        jumps = any(has_jumps(term.expression) for term in (*terms, *parameters))
        return self.domain.just_inside(reference) if jumps else reference

    def tabulate(
        self, function: Callable[[slice], np.ndarray], shape: tuple[int, ...]
    ) -> np.ndarray:
        """An array of (cells, *shape) from a function of some cells. Collective."""
        table = np.empty((self.domain.local_cells, *shape))
        with collectively(self.domain.comm):
            for cells in self.domain.chunks(int(np.prod(shape)), len(table)):
                table[cells] = function(cells)
        return table

    def sample(self, term: Term, reference: np.ndarray, t: float = 0.0) -> np.ndarray:
        """(cells, points). Collective."""
        points = self.sided(reference, term)
        return self.tabulate(
            lambda cells: term.values(self.values(points, cells, term, t=t)), (len(points),)
        )

    def uniform_diffusion(self, field: str) -> float | None:
        """γ, if it is one number for the whole domain."""
        first, *others = self.equations.diffusions_of(field)
        if others or not first.isotropic or first.along.expression.free_symbols & self.varying:
            return None
        return float(first.along.values(self.constants, minimum=0))

    def diffusion_is_cellwise(self, field: str) -> bool:
        """Whether the tensor is constant in each cell."""
        parts = self.equations.diffusions_of(field)
        terms = [term for part in parts for term in (part.along, part.across)]
        if not all(part.isotropic for part in parts):
            terms += self.equations.fibres
            nodal = self.domain.fibres is not None and self.domain.fibres.shape[1] > 1
            if nodal or not self.domain.affine:
                return False
        cellwise = {symbol for symbol, datum in self.data.items() if datum.is_cellwise}
        return not any(term.expression.free_symbols & self.varying - cellwise for term in terms)

    def diffusivities(self, field: str, reference: np.ndarray, cells: Cells) -> list[np.ndarray]:
        """Along and across the fibres: (cells, points) each."""
        base: Diffusion = self.equations.diffusion[field]
        terms = [
            t for part in self.equations.diffusions_of(field) for t in (part.along, part.across)
        ]
        values = self.values(self.sided(reference, *terms), cells, *terms)
        result = []
        for kind in ("along", "across"):
            overrides = [
                (mask, getattr(own.diffusion.get(field), kind, None)) for mask, own in self._regions
            ]
            result.append(self._by_region(getattr(base, kind), overrides, values, cells, minimum=0))
        return result

    def diffusion(self, field: str, reference: np.ndarray, cells: Cells) -> np.ndarray:
        """The tensor D: (cells, points, 3, 3)."""
        along, across = (d[..., None, None] for d in self.diffusivities(field, reference, cells))
        tensor = across * np.eye(3)
        if (along != across).any():
            tensor += (along - across) * fibres.outer(self._tangent_fibres(reference, cells))
        return tensor

    def _tangent_fibres(self, reference: np.ndarray, cells: Cells) -> np.ndarray:
        domain = self.domain
        vectors = np.zeros((len(domain.cell_numbers[cells]), len(reference), 3))
        if self.equations.fibres or domain.fibres is None:
            values = self.values(
                self.sided(reference, *self.equations.fibres), cells, *self.equations.fibres
            )
            for axis, term in enumerate(self.equations.fibres):
                vectors[..., axis] = term.values(values)
        else:
            tensors = domain.fibres[cells]
            if not np.isfinite(tensors).all():
                raise InputError("mesh.fibres: a fibre is NaN or missing. Use 0 for no fibre.")
            if tensors.shape[1] == 1:
                vectors[:] = fibres.vector_of(tensors)
            else:
                basis = shapes.basis(domain.element, reference)
                vectors[:] = fibres.principal(np.einsum("pn,cnij->cpij", basis, tensors))
        if domain.dimension == 3:
            return vectors
        jacobians = domain.jacobians(reference, cells)
        tangent = (jacobians @ (inverses(jacobians) @ vectors[..., None]))[..., 0]
        lengths = [np.linalg.norm(part, axis=-1, keepdims=True) for part in (tangent, vectors)]
        return tangent * (lengths[0] > 1e-8 * lengths[1])
