"""Places: what a tag, a name, a condition or a list of them selects."""

from collections.abc import Callable, Iterable

import numpy as np

from ..case.equations import Equations
from ..case.schema import Part, Place
from ..errors import InputError, warn
from . import shapes
from .arrays import Group
from .domain import Domain

type Condition = Callable[[str, np.ndarray, np.ndarray | None], np.ndarray]
type Key = tuple[int, int]  # dimension and tag


def parts_of(place: Place) -> list[Part]:
    return place if isinstance(place, list) else [place]


def warn_of_hidden_groups(domain: Domain, equations: Equations) -> None:
    """Of those whose name the case uses as a place, and that means something else. Collective."""
    for (dimension, tag), name in sorted(domain.names.items()):
        is_solid, is_all = dimension == domain.dimension, name == "all" and name in equations.places
        if is_all and is_solid and tag in domain.regions:
            is_all = bool(domain.comm.allreduce(not domain.regions[tag].all()))
        if is_all or equations.is_condition(name):
            meaning = "everywhere" if is_all else "a condition"
            warn(
                f'"{name}" is taken as {meaning}. For the mesh\'s group of that name, '
                f"write {{ {'cells' if is_solid else 'surface'} = {tag} }}."
            )


class Places:
    """`holds(text, points, cells)` tells where a condition is true. All methods are collective.

    Given the cell of each row of points, it takes the parameters of that cell's regions.
    """

    def __init__(
        self, domain: Domain, equations: Equations, holds: Condition, *, may_be_empty: bool
    ) -> None:
        self._domain, self._equations = domain, equations
        self._holds, self._may_be_empty = holds, may_be_empty

    def cells(self, place: Place) -> np.ndarray:
        """A mask over the cells. A condition selects those whose centre meets it."""
        domain = self._domain
        known = [(domain.dimension, tag) for tag in domain.regions]
        masks = []
        for part in parts_of(place):
            if part == "all":
                masks.append(np.ones(domain.local_cells, bool))
            elif self._equations.is_condition(part):
                masks.append(self._holds(str(part), domain.points(domain.centre)[:, 0], None))
            else:
                masks.append(domain.regions[self._find(part, known, "region")[1]])
        return self._union(place, masks, "cell's centre")

    def facets(self, place: Place, *, may_be_empty: bool = False) -> np.ndarray:
        """A mask over the facets. A condition selects the outer ones whose vertices meet it."""
        domain = self._domain
        groups = self._groups(domain.dimension - 1)
        taken = {
            name for group in groups for name in (group.tag, domain.names.get(_key(group)))
        } - {None}
        sites = [
            g
            for g in self._groups(0)
            if domain.dimension > 1 and taken.isdisjoint((g.tag, domain.names.get(_key(g))))
        ]
        exterior = np.flatnonzero(domain.exterior)
        masks = []
        for part in parts_of(place):
            mask = domain.exterior.copy()
            if self._equations.is_condition(part):
                corners = domain.facet_vertices(domain.node_coordinates(), exterior)
                # Just inside the facet, so that < and <= agree where a condition ends on a vertex.
                corners += 1e-9 * (corners.mean(axis=1, keepdims=True) - corners)
                cells = domain.facets[exterior, 0]
                mask[exterior] = self._holds(str(part), corners, cells).all(axis=1)
            elif part != "all":
                key = self._find(part, map(_key, groups + sites), "boundary")
                own = [group for group in groups + sites if _key(group) == key]
                if key[0] == domain.dimension - 1:
                    mask = facets_of(domain, own)
                else:  # a set of nodes stands for the facets that it spans
                    nodes = np.concatenate([group.vertices for group in own])
                    mask &= np.isin(domain.facet_vertices(domain.cell_nodes), nodes).all(axis=1)
            masks.append(mask)
        if may_be_empty:
            return np.logical_or.reduce(masks)
        return self._union(place, masks, "facet of the boundary")

    def touching(self, part: Part) -> np.ndarray:
        """A mask over the cells, for a tag or a name. A surface selects the cells that touch it."""
        domain = self._domain
        known = [*((domain.dimension, tag) for tag in domain.regions), *map(_key, domain.groups)]
        key = self._find(part, known, "region or surface")
        if key[0] == domain.dimension:
            return domain.regions[key[1]]
        nodes = [group.vertices.ravel() for group in domain.groups if _key(group) == key]
        return np.isin(domain.cell_nodes, np.concatenate(nodes)).any(axis=1)

    def _groups(self, dimension: int) -> list[Group]:
        return [group for group in self._domain.groups if _key(group)[0] == dimension]

    def _find(self, part: Part, known: Iterable[Key], kind: str) -> Key:
        names, keys = self._domain.names, sorted(set(known), key=lambda key: (-key[0], key[1]))
        if isinstance(part, dict):
            [(meant, part)], solid = part.items(), self._domain.dimension
            keys = [key for key in keys if (key[0] == solid) == (meant == "cells")]
            kind = "group of cells" if meant == "cells" else "surface"
        found = [key for key in keys if names.get(key) == part]
        found = found or [key for key in keys if str(key[1]) == str(part)]
        for (dimension, tag), arrays in self._domain.sources.doubts.items():
            if str(tag) == str(part) and (not found or found[0][0] == dimension):
                raise InputError(
                    f"the arrays {' and '.join(arrays)} could each hold the tags, and differ on "
                    f"{part}. Name one in mesh.tags."
                )
        if len(found) > 1:
            choice = f" Say which is meant: {{ cells = {part!r} }} or {{ surface = {part!r} }}."
            advice = choice * (found[0][0] == self._domain.dimension)
            warn(
                f"{part} names groups of several dimensions. "
                f"The {found[0][0]}D one is taken.{advice}"
            )
        if found:
            return found[0]
        listing = [f"{names[key]} ({key[1]})" if key in names else str(key[1]) for key in keys]
        advice = f"It has {', '.join(listing[:40])}." if keys else 'Use a condition, as "x < 0.1".'
        if fault := self._equations.not_conditions.get(str(part)):
            raise InputError(
                fault + f" Nor has the mesh a {kind} of that name. {advice}" * bool(names)
            )
        raise InputError(f'the mesh has no {kind} "{part}". {advice}')

    def _union(self, place: Place, masks: list[np.ndarray], noun: str) -> np.ndarray:
        for part, mask in zip(parts_of(place), masks, strict=True):
            if not (self._domain.comm.allreduce(int(mask.any())) or self._may_be_empty):
                raise self.nothing_in(part, noun)
        return np.logical_or.reduce(masks)

    def nothing_in(self, part: Part, noun: str) -> InputError:
        domain = self._domain
        ranges = zip("xyz"[: domain.ambient_dimension], *domain.bounding_box, strict=False)
        spans = ", ".join(f"{low:.4g} <= {axis} <= {high:.4g}" for axis, low, high in ranges)
        seams = "Periodic faces are no boundary. " * bool(domain.joined_faces and "facet" in noun)
        return InputError(
            f'"{part}" selects nothing: no {noun} is in it. The mesh spans {spans}. {seams}'
            "Correct the place, or refine the mesh."
        )


def _key(group: Group) -> Key:
    return shapes.DIMENSION[group.shape], group.tag


def facet_keys(domain: Domain) -> np.ndarray:
    shape = shapes.sub_shape(domain.shape, domain.dimension - 1)
    return shapes.entity_keys(shape, domain.facet_vertices(domain.cell_nodes))


def facets_of(domain: Domain, groups: list[Group]) -> np.ndarray:
    """A mask of the facets that are in any of the groups."""
    return np.isin(
        facet_keys(domain),
        np.concatenate([shapes.entity_keys(g.shape, g.vertices) for g in groups]),
    )
