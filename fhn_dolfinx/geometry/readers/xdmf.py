"""XDMF 2 and 3.

meshio fails on lower-case names and on several grids; DOLFINx reads neither arrays nor mixed cells.
"""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from mpi4py import MPI

import numpy as np

from ...errors import InputError
from ..arrays import Block, MeshFile, NeedsWholeMesh
from ..shapes import from_format
from .dolfin_data import add_function, cell_values
from .ordering import by_position
from .pieces import joined
from .scanning import integers, not_read, records, truncated, unsupported
from .vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, vtk_blocks
from .xdmf_data import Document, dimensions

_DEEPEST = 20  # collections within collections
_SHAPES = {
    "polyv": ("point", 1),
    **dict.fromkeys(("polyl", "edge", "line", "interval"), ("interval", 2)),
    "tri": ("triangle", 3),
    "quad": ("quadrilateral", 4),
    "tet": ("tetrahedron", 4),
    "hex": ("hexahedron", 8),
}
# Codes of a mixed topology: VTK's type, and the number of nodes (0 if the stream gives it).
_MIXED = {
    **{1: (POLY_VERTEX, 0), 2: (POLY_LINE, 0), 3: (POLYGON, 0), 4: (5, 3), 5: (9, 4), 6: (10, 4)},
    **{9: (12, 8), 34: (21, 3), 35: (28, 9), 36: (22, 6), 37: (23, 8), 38: (24, 10)},
    **{48: (25, 20), 50: (29, 27)},
}


def read(path: Path, comm: MPI.Comm) -> MeshFile:
    return _Reader(Document(path, comm)).mesh()


class _Reader:
    def __init__(self, document: Document) -> None:
        self._document, self._rows, self._children = document, document.rows, document.children

    def _needs_whole_mesh(self) -> None:
        if self._document.comm.size > 1:
            raise NeedsWholeMesh

    def _grids(self, parent: Element, depth: int = 0) -> list[Element]:
        """The uniform grids below an element; of a time series, the first."""
        children = self._children(parent, "Grid")
        if parent.get("GridType", "").lower() == "subset" or depth > _DEEPEST:
            raise not_read("a Grid that is a Subset, or that holds itself")
        if parent.get("CollectionType", "").lower() == "temporal":
            children = children[:1]
        return [grid for child in children for grid in self._grids(child, depth + 1) or [child]]

    def mesh(self) -> MeshFile:
        domains = self._document.root.iter("Domain")
        grids = {id(grid): grid for domain in domains for grid in self._grids(domain)}
        pieces: dict[bytes, MeshFile] = {}
        cells_of: dict[tuple[bytes, int], list[Block]] = {}
        for grid in grids.values():
            geometries, topologies = (self._children(grid, tag) for tag in ("Geometry", "Topology"))
            if not geometries and len(pieces) != 1:
                raise truncated(f'the grid "{grid.get("Name", "")}" has no geometry')
            items = self._children(geometries[0], "DataItem") if geometries else []
            key = b"".join(tostring(item).strip() for item in items) or next(iter(pieces), b"")
            if key not in pieces:
                pieces[key] = MeshFile(self._points(geometries[0]), [])
            piece, blocks = pieces[key], pieces[key].blocks[:1]
            if topologies and (key, id(topologies[0])) not in cells_of:
                cells_of[key, id(topologies[0])] = self._blocks(topologies[0], piece.points)
                piece.blocks += cells_of[key, id(topologies[0])]
            blocks = cells_of[key, id(topologies[0])] if topologies else blocks
            self._attach(grid, piece, blocks)
        if len(pieces) > 1:
            self._needs_whole_mesh()
        return joined(list(pieces.values()))

    def _points(self, geometry: Element) -> np.ndarray:
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind in ("X_Y_Z", "X_Y"):
            return np.hstack([self._rows(x, 1) for x in self._children(geometry, "DataItem")])
        if kind not in ("XYZ", "XY", "X"):
            raise InputError(f"its geometry is {kind}. Save it as an unstructured grid.")
        item = self._document.item(geometry)
        if dimensions(item)[1:] not in ([], [len(kind)]):
            raise truncated(f"a geometry of the kind {kind} has {dimensions(item)[-1]} columns")
        origin = np.array(geometry.get("Origin", "").split(), float)
        return self._rows(item, len(kind)) + (origin if origin.any() else 0.0)

    def _attach(self, grid: Element, piece: MeshFile, blocks: list[Block]) -> None:
        for attribute in self._children(grid, "Attribute"):
            name, centre = attribute.get("Name", "data"), attribute.get("Center", "Node").lower()
            if attribute.get("ItemType") == "FiniteElementFunction":
                self._function(attribute, piece, blocks[0])
            elif centre == "node":
                piece.point_arrays[name] = self._values(attribute)
            elif centre == "cell":
                values = self._values(attribute)
                for block in blocks:
                    if block.origins is not None and len(values) != 1 + max(
                        b.origins.max() for b in blocks if b.origins is not None
                    ):
                        raise truncated(f'the array "{name}" has not a row for each cell')
                    block.arrays[name] = values if block.origins is None else values[block.origins]
            elif centre in ("face", "edge"):
                raise not_read(
                    f'the array "{name}" on each {centre}', "Give those a grid of their own."
                )
        for group in self._children(grid, "Set"):
            self._needs_whole_mesh()
            self._set(group, piece, blocks)

    def _values(self, attribute: Element) -> np.ndarray:
        kind = (attribute.get("AttributeType") or attribute.get("Type") or "").lower()
        shape = dimensions(item := self._document.item(attribute))
        width = 3 if kind == "vector" and len(shape) == 1 else math.prod(shape[1:])
        rows = self._rows(item, width)
        return rows[:, 0] if width == 1 else rows

    def _function(self, attribute: Element, piece: MeshFile, cells: Block) -> None:
        """As old DOLFIN's `write_checkpoint` stores it."""
        family = attribute.get("ElementFamily", "")
        if family in ("CG", "DG", "Q", "DQ", "Quadrature"):
            self._needs_whole_mesh()
            dofs, vector, _, numbers = (
                self._rows(x, 1)[:, 0] for x in self._children(attribute, "DataItem")
            )
            # Its rows are those of the grid's own cells, whatever their numbers in DOLFIN were.
            values = cell_values(vector, integers(dofs), np.arange(len(numbers)), len(cells.nodes))
            kind = attribute.get("AttributeType", "Scalar")
            width = {"Scalar": 1, "Vector": piece.points.shape[1]}.get(kind)
            if width and values.shape[1] % width == 0:
                add_function(piece, cells, attribute.get("Name", "data"), family, values, width)

    def _set(self, group: Element, piece: MeshFile, blocks: list[Block]) -> None:
        kind = (group.get("SetType") or group.get("Type") or "").lower()
        if kind not in ("node", "cell"):
            raise not_read(f"a Set of the kind {kind}", "Give its facets a grid of their own.")
        members = integers(self._rows(self._document.item(group), 1))
        parts = [Block("point", members)] if kind == "node" else []
        for block in blocks if kind == "cell" else ():
            origins = np.arange(len(block.nodes)) if block.origins is None else block.origins
            parts.append(block.rows(np.isin(origins, members)))
        piece.sets[group.get("Name", "set")] = parts

    def _blocks(self, topology: Element, points: np.ndarray) -> list[Block]:
        kind = (topology.get("TopologyType") or topology.get("Type") or "none").lower()
        if "mesh" in kind:
            raise InputError(f"its topology is {kind}. Save it as an unstructured grid.")
        if "Order" in topology.attrib:
            raise not_read("the Order of a Topology")
        item, base = self._document.item(topology), int(topology.get("BaseOffset", 0))
        given = re.findall(r"\d+", kind) or [topology.get("NodesPerElement"), *dimensions(item)[1:]]
        width = int(next(filter(None, given), 0))
        if kind == "mixed":
            self._needs_whole_mesh()
            return _mixed(points, integers(self._rows(item, 1)[:, 0]), base)
        if kind == "polygon" or (kind == "polyline" and width > 2):
            self._needs_whole_mesh()
            rows = integers(self._rows(item, width)) - base
            types = np.full(len(rows), POLYGON if kind == "polygon" else POLY_LINE)
            return vtk_blocks(points, types, width * np.arange(len(rows) + 1), rows.ravel(), {})
        for prefix, (shape, corners) in _SHAPES.items():
            if kind.startswith(prefix):
                nodes = integers(self._rows(item, width or corners)) - base
                if shape == "point":
                    return [Block(shape, nodes.reshape(-1, 1))]
                if shape == "hexahedron" and width > 20:  # XDMF and VTK order its faces differently
                    self._needs_whole_mesh()
                    return [Block(shape, by_position(shape, points, nodes))]
                return [Block(shape, from_format("vtk", shape, nodes))]
        raise unsupported(kind)


def _mixed(points: np.ndarray, stream: np.ndarray, base: int) -> list[Block]:
    def length(at: int) -> int:
        if stream[at] not in _MIXED:
            raise unsupported(
                {7: "pyramid", 8: "wedge", 16: "polyhedron"}.get(stream[at], stream[at])
            )
        return 1 + (_MIXED[stream[at]][1] or 1 + abs(stream[min(at + 1, len(stream) - 1)]))

    starts = records(stream, length)
    codes, which = np.unique(stream[starts[:-1]], return_inverse=True)
    types, sizes = np.array([_MIXED[code] for code in codes], int).reshape(-1, 2)[which].T
    counted = starts[:-1][sizes == 0] + 1
    offsets = np.append(0, (np.diff(starts) - 1 - (sizes == 0)).cumsum())
    nodes = np.delete(stream, np.append(starts[:-1], counted)) - base
    return vtk_blocks(points, types, offsets, nodes, {})
