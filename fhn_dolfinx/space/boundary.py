"""Which condition each field has on each facet, and the Dirichlet values."""

from dataclasses import dataclass

import numpy as np

from ..case.formula import Formula
from ..case.schema import Case
from ..data.datum import Spots
from ..errors import InputError, located, warn
from ..formulas.symbolic import T, at_points, evaluate
from ..parallel import collectively
from .discretisation import Discretisation
from .tissue import Tissue


@dataclass(frozen=True)
class Patch:
    formula: Formula
    facets: np.ndarray  # a mask


type Conditions = dict[str, list[Patch]]  # by kind: value, robin, flux


def boundary_conditions(case: Case, tissue: Tissue) -> dict[str, Conditions]:
    """Where entries overlap, the later one holds; but a flux adds to a Robin condition."""
    domain, equations = tissue.domain, tissue.equations
    conditions: dict[str, Conditions] = {
        name: {"value": [], "robin": [], "flux": []} for name in case.fields
    }
    for index, (entry, formulas) in enumerate(
        zip(case.boundary, equations.boundaries, strict=True)
    ):
        with located(f"boundary[{index}].where"):
            facets = tissue.places.facets(entry.where)
            owned = domain.mesh.topology.index_map(domain.dimension - 1).size_local
            inner = (facets & ~domain.exterior)[:owned].any()
            if (entry.robin or entry.flux) and domain.comm.allreduce(int(inner)):
                raise InputError(
                    "it lies inside the mesh, where robin and flux have no meaning. "
                    "Use value, or a stimulus."
                )
        for kind, by_field in formulas.items():
            for name, formula in by_field.items():
                for other, patches in conditions[name].items():
                    if {kind, other} != {"robin", "flux"}:
                        for patch in patches:
                            patch.facets[facets] = False
                conditions[name][kind].append(Patch(formula, facets.copy()))
    for by_kind in conditions.values():
        for kind, patches in by_kind.items():
            by_kind[kind] = [part for patch in patches for part in _by_region(patch, tissue)]
            for patch in by_kind[kind]:
                _check(patch, kind, tissue)
    return conditions


def _by_region(patch: Patch, tissue: Tissue) -> list[Patch]:
    """Parts of a patch whose formulas hold the parameters of the regions that they bound."""
    domain, equations = tissue.domain, tissue.equations
    if not domain.comm.allreduce(int(patch.facets.any())):
        warn(f"{patch.formula.key} has no effect: later entries cover all of its place.")
    regions = np.array(equations.regions_that_change(patch.formula), int)
    within = np.zeros((len(patch.facets), len(regions)), bool)
    for column, region in enumerate(regions):
        within[:, column] = domain.facets_beside(tissue.region_cells[region])
    kinds = set().union(*domain.comm.allgather(set(map(tuple, within[patch.facets].tolist()))))
    return [
        Patch(
            equations.expanded(patch.formula, regions[list(kind)] if kind else ()),
            patch.facets & (within == kind).all(axis=1),
        )
        for kind in sorted(kinds)
    ]


def _check(patch: Patch, kind: str, tissue: Tissue) -> None:
    domain = tissue.domain
    centres = domain.facet_vertices(domain.node_coordinates(), patch.facets).mean(axis=1)
    spots = Spots(centres[:, None], domain.facets[patch.facets, 0])
    with collectively(domain.comm):
        values = tissue.at(spots, patch.formula.expression.free_symbols)
        patch.formula.values({**values, T: 0.0}, minimum=0 if kind == "robin" else -np.inf)


class Dirichlet:
    """The fixed nodes of one field, ghosts included, and their values."""

    def __init__(self, space: Discretisation, tissue: Tissue, patches: list[Patch]) -> None:
        domain = space.domain
        closures = np.array(space.element.entity_closure_dofs[domain.dimension - 1])
        last_patch = np.full(space.size, -1)
        for index, patch in enumerate(patches):
            cell, side = domain.facets[patch.facets].T
            within = np.zeros(space.size)
            within[space.dofs[cell[:, None], closures[side]]] = 1
            last_patch[space.halo.combine(within) > 0] = index
        self.nodes = np.flatnonzero(last_patch >= 0)
        self._values = np.empty(len(self.nodes))
        self._unsteady = []
        needed = tissue.equations.needed_by(*(patch.formula for patch in patches))
        data = {
            symbol: space.averaged(
                tissue.sample(Formula(symbol.name, symbol), space.element.points)
            )
            for symbol in tissue.data
            if symbol in needed
        }
        with collectively(space.comm):
            for index, patch in enumerate(patches):
                part = np.flatnonzero(last_patch[self.nodes] == index)
                points = at_points(space.coordinates[self.nodes[part]])
                points |= {symbol: values[self.nodes[part]] for symbol, values in data.items()}
                self._values[part] = patch.formula.values({**points, T: 0.0})
                if T in patch.formula.expression.free_symbols:
                    self._unsteady.append((part, patch.formula.expression, points))

    def values(self, t: float) -> np.ndarray:
        for part, expression, points in self._unsteady:
            self._values[part] = evaluate(expression, {**points, T: t})
        return self._values
