"""Meshes as plain arrays: as a file holds them, and after cleaning."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from .regions import Regions
from .shapes import DIMENSION

NO_TAG = np.iinfo(np.int64).min
FIBRES = "fibres"  # the array of a format that gives it no name

type Arrays = dict[str, np.ndarray]
type Names = dict[tuple[int, int], str]  # by dimension and tag


class NeedsWholeMesh(Exception):
    """This mesh cannot be read or cleaned in shares."""


def words_of(name: str) -> list[str]:
    """In lower case: "elemTag", "elem_tag" and "Elem tag 2" all start with the same two."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+0?|[A-Z]+0?(?![a-z])", name)]


@dataclass
class Sources:
    """What was taken from a mesh's files, and what its user should know of them."""

    tags: list[str] = field(default_factory=list)  # the arrays, if they are no part of the format
    fibres: str | None = None
    likely_fibres: list[str] = field(default_factory=list)  # if a case needs some, and names none
    #: By dimension and tag: arrays that could serve equally, and do not agree on it.
    doubts: dict[tuple[int, int], list[str]] = field(default_factory=dict)
    is_welded: bool = False
    warnings: list[str] = field(default_factory=list)

    def lines(self) -> list[str]:
        rivals = {
            name: 0 for names in self.doubts.values() for name in names if name not in self.tags
        }
        doubt = f"; mesh.tags can name {' or '.join(rivals)} instead" * bool(rivals)
        tags = [f"Tags come from the array {' and '.join(self.tags)}{doubt}"] * bool(self.tags)
        return tags + [f"Fibres come from the array {self.fibres}"] * bool(self.fibres)


@dataclass
class Block:
    """Cells of one kind, with their nodes in the order of DOLFINx.

    A cell that has several tags stands in a file's blocks once for each.
    """

    shape: str
    nodes: np.ndarray
    tags: np.ndarray | None = None
    arrays: Arrays = field(default_factory=dict)
    origins: np.ndarray | None = None  # each cell's place in the file, if blocks do not keep that

    @property
    def dimension(self) -> int:
        return DIMENSION[self.shape]

    def tags_or_none(self) -> np.ndarray:
        return np.full(len(self.nodes), NO_TAG) if self.tags is None else self.tags

    def rows(self, selection: np.ndarray) -> "Block":
        arrays = {name: values[selection] for name, values in self.arrays.items()}
        return Block(self.shape, self.nodes[selection], self.tags_or_none()[selection], arrays)


@dataclass
class MeshFile:
    """What a reader found. In a parallel read, each rank has its share of every array."""

    points: np.ndarray
    blocks: list[Block]
    point_arrays: Arrays = field(default_factory=dict)
    names: Names = field(default_factory=dict)
    sets: dict[str, list[Block]] = field(default_factory=dict)  # places with a name and no number
    not_fibres: set[str] = field(default_factory=set)  # arrays that the file gives another role
    sources: Sources = field(default_factory=Sources)

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks), default=0)

    def number_sets(self) -> None:
        """They get the next free tags."""
        used = (int(b.tags.max(initial=0)) for b in self.blocks if b.tags is not None and self.sets)
        for tag, (name, blocks) in enumerate(self.sets.items(), max(used, default=0) + 1):
            for block in blocks:
                self.blocks.append(Block(block.shape, block.nodes, np.full(len(block.nodes), tag)))
                self.names[block.dimension, tag] = name
        self.sets = {}


@dataclass(frozen=True)
class Group:
    """Tagged facets, edges or points, by their vertices. Every rank has all of them."""

    tag: int
    shape: str
    vertices: np.ndarray


@dataclass
class MeshArrays:
    """A mesh of one kind of cell. Each rank has a share of the points and of the cells."""

    shape: str
    points: np.ndarray
    cells: np.ndarray
    ambient_dimension: int
    offset: np.ndarray = field(default_factory=lambda: np.zeros(3))  # along the axes beyond it
    regions: Regions = field(default_factory=Regions.none)
    groups: list[Group] = field(default_factory=list)
    names: Names = field(default_factory=dict)
    point_arrays: Arrays = field(default_factory=dict)
    cell_arrays: Arrays = field(default_factory=dict)
    not_fibres: set[str] = field(default_factory=set)
    sources: Sources = field(default_factory=Sources)

    def empty_share(self) -> "MeshArrays":
        """What the other ranks hold when one has the whole mesh."""
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            regions=self.regions.with_kinds(self.regions.kinds[:0]),
            point_arrays={name: values[:0] for name, values in self.point_arrays.items()},
            cell_arrays={name: values[:0] for name, values in self.cell_arrays.items()},
        )
