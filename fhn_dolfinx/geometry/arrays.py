"""Meshes as plain arrays: as a file holds them, and after cleaning."""

from dataclasses import dataclass, field, replace

import numpy as np

from .shapes import DIMENSION

NO_TAG = np.iinfo(np.int64).min

type Arrays = dict[str, np.ndarray]
type Names = dict[tuple[int, int], str]  # by dimension and tag


@dataclass
class Block:
    """Cells of one kind, with their nodes in the order of DOLFINx.

    A cell that has several tags stands in a file's blocks once for each.
    """

    shape: str
    nodes: np.ndarray
    tags: np.ndarray | None = None
    arrays: Arrays = field(default_factory=dict)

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
    regions: dict[int, np.ndarray] = field(default_factory=dict)
    groups: list[Group] = field(default_factory=list)
    names: Names = field(default_factory=dict)
    point_arrays: Arrays = field(default_factory=dict)
    cell_arrays: Arrays = field(default_factory=dict)

    def empty_share(self) -> "MeshArrays":
        """What the other ranks hold when one has the whole mesh."""
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            regions={tag: mask[:0] for tag, mask in self.regions.items()},
            point_arrays={name: values[:0] for name, values in self.point_arrays.items()},
            cell_arrays={name: values[:0] for name, values in self.cell_arrays.items()},
        )
