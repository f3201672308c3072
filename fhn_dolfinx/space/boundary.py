"""Which condition each field has on each facet, and the Dirichlet values."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import sympy

from ..case.formula import Formula
from ..case.schema import Boundary, Case, Place
from ..data.datum import Spots
from ..errors import InputError, located, warn
from ..formulas.symbolic import COORDINATES, T, at_points, evaluate, switches
from ..geometry.places import parts_of
from ..parallel import collectively
from .coverage import Coverage, coverage
from .discretisation import Discretisation
from .patches import Patches, ranges_of
from .supports import Masks, on_facets
from .tissue import Tissue

# A value or a Robin condition takes whole facets. If those miss this share of its place, the
# current through it is off by several times the default accuracy.
_MISFIT = 0.01


@dataclass(frozen=True)
class Patch:
    formula: Formula
    facets: np.ndarray  # a mask
    #: For a flux that no form can integrate: it is 1 at the points of the facets that get it.
    within: sympy.Expr | None = None
    masks: Masks = field(default_factory=dict)  # the symbols that this has, besides the tissue's


type Conditions = dict[str, list[Patch]]  # by kind: value, robin, flux


class _Entry(NamedTuple):
    """One condition of one field."""

    kind: str
    formula: Formula
    place: Coverage
    where: Place


def boundary_conditions(case: Case, space: Discretisation, tissue: Tissue) -> dict[str, Conditions]:
    """Where entries overlap, the later one holds; but a flux adds to a Robin condition."""
    entries: dict[str, list[_Entry]] = {name: [] for name in case.fields}
    for index, (entry, formulas) in enumerate(
        zip(case.boundary, tissue.equations.boundaries, strict=True)
    ):
        with located(f"boundary[{index}].where"):
            place = coverage(tissue, entry.where, f"boundary{index}")
            _check_place(space, tissue, entry, place)
        for kind, by_field in formulas.items():
            for name, formula in by_field.items():
                entries[name].append(_Entry(kind, formula, place, entry.where))
    return {name: _conditions(space, tissue, own) for name, own in entries.items()}


def _check_place(space: Discretisation, tissue: Tissue, entry: Boundary, place: Coverage) -> None:
    domain = tissue.domain
    for part in parts_of(entry.where):
        if entry.robin or entry.value or not tissue.equations.is_condition(part):
            tissue.places.facets(part)
        elif not domain.comm.allreduce(tissue.places.facets(part, may_be_empty=True).any()):
            own = coverage(tissue, part, "part")
            if not _area(space, tissue, own.cut, own.within, own.masks):
                raise tissue.places.nothing_in(part, "facet of the boundary")
    owned = domain.mesh.topology.index_map(domain.dimension - 1).size_local
    inner = (place.whole & ~domain.exterior)[:owned].any()
    if (entry.robin or entry.flux) and domain.comm.allreduce(int(inner)):
        raise InputError(
            "it lies inside the mesh, where robin and flux have no meaning. "
            "Use value, or a stimulus."
        )


def _conditions(space: Discretisation, tissue: Tissue, entries: list[_Entry]) -> Conditions:
    """Of one field."""
    conditions: Conditions = {"value": [], "robin": [], "flux": []}
    with_robin = [entry.where for entry in entries if entry.kind == "robin"]
    fixed: np.ndarray | bool = False  # the facets that have a value so far
    for index, (kind, formula, place, where) in enumerate(entries):
        later = [x.place for x in entries[index + 1 :] if {kind, x.kind} != {"robin", "flux"}]
        whole, cut, within, masks = place.whole.copy(), place.cut.copy(), place.within, place.masks
        for other in later:
            cut = (cut | (whole & other.cut)) & ~(other.whole & ~other.cut)
            whole &= ~other.whole
            within, masks = within * (1 - other.within), {**masks, **other.masks}
        # With a Robin condition, a flux gives the level outside. So the two share their facets.
        is_exact = kind == "flux" and where not in with_robin
        if not space.comm.allreduce(int((whole | (cut & is_exact)).any())):
            warn(f"{formula.key} has no effect: later entries cover all of its place.")
        own = Patch(formula, whole | cut, within, masks)
        if kind != "flux":
            # Where only a later entry cuts a facet, that entry is the one to warn of it.
            wrong = (place.within - (taken := sympy.Symbol("_taken"))) ** 2
            misfit = Patch(formula, cut & place.cut, wrong, {**masks, taken: place.whole})
            _check_fit(space, tissue, own, misfit, "it takes whole facets, and so misses")
        if kind != "value":
            lost = replace(own, facets=cut & fixed & ~whole)
            _check_fit(
                space, tissue, own, lost, "an earlier value holds on whole facets, and takes"
            )
        fixed = fixed | whole if kind == "value" else fixed
        patches = _by_region(Patch(formula, whole), tissue)
        for patch in patches:
            _check(patch, kind, tissue)
        if is_exact and tissue.domain.dimension > 1:
            if _is_rough(tissue, tissue.in_coordinates(formula)):
                cut |= whole
            patches = _by_region(Patch(formula, whole & ~cut), tissue)
            patches += _by_region(replace(own, facets=cut), tissue)
        conditions[kind] += patches
    return conditions


def _is_rough(tissue: Tissue, expression: sympy.Expr) -> bool:
    """A form would take a jump at a vertex from the wrong side, and data from the nodes alone."""
    jumps = any(switch.free_symbols & {*COORDINATES} for switch in switches(expression))
    return jumps or bool(expression.free_symbols & tissue.data.keys())


def _area(
    space: Discretisation, tissue: Tissue, facets: np.ndarray, within: sympy.Expr, masks: Masks
) -> float:
    if not space.comm.allreduce(facets.any()):
        return 0.0
    load = Patches(space, tissue, on_facets(space, facets, masks)).load(within)
    return space.comm.allreduce(float(load.sum()))


def _check_fit(space: Discretisation, tissue: Tissue, own: Patch, misfit: Patch, why: str) -> None:
    """Warn if the misfit is a large share of the patch."""
    domain = tissue.domain
    if not (area := _area(space, tissue, misfit.facets, misfit.within, misfit.masks)):
        return
    if area > _MISFIT * (whole := _area(space, tissue, own.facets, own.within, own.masks)) > 0:
        box = ranges_of(tissue, sympy.S.One, misfit.facets)
        axes = COORDINATES[: domain.ambient_dimension]
        spans = ", ".join(f"{box[x][0]:.4g} <= {x} <= {box[x][1]:.4g}" for x in axes)
        warn(
            f"{own.formula.key}: {why} {area / whole:.0%} of its place, within {spans}. "
            "Let cells end on the edge of the place, or refine the mesh."
        )


def _by_region(patch: Patch, tissue: Tissue) -> list[Patch]:
    """Parts of a patch whose formulas hold the parameters of the regions that they bound."""
    domain, equations = tissue.domain, tissue.equations
    regions = np.array(equations.regions_that_change(patch.formula), int)
    within = np.zeros((len(patch.facets), len(regions)), bool)
    for column, region in enumerate(regions):
        within[:, column] = domain.facets_beside(tissue.region_cells[region])
    kinds = set().union(*domain.comm.allgather(set(map(tuple, within[patch.facets].tolist()))))
    return [
        replace(
            patch,
            formula=equations.expanded(patch.formula, regions[list(kind)] if kind else ()),
            facets=patch.facets & (within == kind).all(axis=1),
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
