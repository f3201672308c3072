"""The XML of old DOLFIN, plain or gzipped: with markers and functions, which meshio lacks."""

import gzip
import io
from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from ...errors import InputError, located
from ...process.text import decode, read_bytes
from ..arrays import NO_TAG, Block, MeshFile
from ..shapes import DIMENSION, SIMPLICES, entity_keys, sub_entities, sub_shape, vertices
from .dolfin_data import add_function, entity_block, marker_block
from .scanning import integers, malformed, not_read, truncated, unsupported

# The attributes of each kind of row. A vertex may lack y and z.
_ROWS = {
    "vertex": ("index", "x", "y", "z"),
    **{
        s: ("index", *(f"v{i}" for i in range(len(vertices(s))))) for s in DIMENSION if s != "point"
    },
    "value": ("cell_index", "local_entity", "value"),
    "entity": ("index", "value"),
    "dof": ("cell_index", "cell_dof_index", "value"),
}
_TABLES = ("vertices", "cells", "mesh_value_collection", "mesh_function", "meshfunction")
_FRAMES = ("dolfin", "mesh", "domains", "data", "data_entry", "array", "element")
_MOST_INFLATION = 200  # of gzip; meshes reach 20


@dataclass
class _Table:
    tag: str
    attributes: dict[str, str]
    kind: str = ""
    values: array[float] = field(default_factory=lambda: array("d"))

    def rows(self) -> np.ndarray:
        rows = np.array(self.values).reshape(-1, len(_ROWS.get(self.kind, "...")))
        if self.attributes.get("size", str(len(rows))).strip() != str(len(rows)):
            raise truncated(f"{self.tag} has {len(rows)} rows, and not {self.attributes['size']}")
        return rows

    def by_index(self) -> np.ndarray:
        rows = self.rows()
        order = np.argsort(rows[:, 0])
        if not np.array_equal(rows[order, 0], np.arange(len(rows))):
            raise truncated(f"the rows of {self.tag} are not numbered from 0 on")
        return rows[order, 1:]


def _parsed(path: Path) -> dict[str, list[_Table]]:
    data = read_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        limit = _MOST_INFLATION * len(data) + 2**20
        if len(data := gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit)) == limit:
            raise InputError("it unpacks to far more than a mesh does. Unpack it yourself.")
    tables: dict[str, list[_Table]] = defaultdict(list)
    current = [_Table("", {})]

    def start(tag: str, attributes: dict[str, str]) -> None:
        table = current[0]
        if tag in _ROWS and table.kind in ("", tag):
            table.kind = tag
            if tag == "vertex":
                attributes = {"y": "0", "z": "0"} | attributes
            try:
                table.values.extend([float(attributes[name]) for name in _ROWS[tag]])
            except (KeyError, ValueError):
                raise truncated(f"line {parser.CurrentLineNumber} lacks a number") from None
        elif tag in (*_TABLES, "function_data"):
            current[0] = _Table(tag, attributes)
            tables[tag].append(current[0])
        elif tag not in _FRAMES:
            raise not_read(f"<{tag[:40]}>", "Is this a file of old DOLFIN?")

    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler = start
    try:
        parser.Parse(decode(data).lstrip(), True)
    except expat.ExpatError as error:
        raise malformed(error.lineno) from error
    return tables


def read(path: Path) -> MeshFile:
    tables = _parsed(path)
    if not tables["vertices"]:
        raise InputError("it holds no mesh. If it has markers or fibres, name it in mesh.data.")
    file = _mesh(tables)
    file.blocks += _markers(tables, file)
    stem = path.name[: path.name.lower().rindex(".xml")]
    for kind in ("physical_region", "facet_region"):  # as dolfin-convert names them
        others = (path.with_name(f"{stem}_{kind}{suffix}") for suffix in (".xml", ".xml.gz"))
        if other := next(filter(Path.is_file, others), None):
            with located(other.name):
                file.blocks += _markers(_parsed(other), file)
    return file


def read_addendum(path: Path, main: MeshFile) -> MeshFile:
    tables = _parsed(path)
    if tables["vertices"]:
        return read(path)
    cells = Block(main.blocks[0].shape, main.blocks[0].nodes)
    file = MeshFile(main.points, [cells])
    for table in tables["function_data"]:
        _function(path.name.partition(".")[0], table.rows(), file)
    file.blocks += _markers(tables, main)
    return file


def _mesh(tables: dict[str, list[_Table]]) -> MeshFile:
    if len(tables["vertices"]) != 1 or len(tables["cells"]) != 1:
        raise truncated("it needs one list of vertices, and one of cells")
    [nodes], [cells] = tables["vertices"], tables["cells"]
    if cells.kind not in DIMENSION:
        raise unsupported(cells.kind or "none")
    return MeshFile(nodes.by_index(), [Block(cells.kind, integers(cells.by_index()))])


def _markers(tables: dict[str, list[_Table]], file: MeshFile) -> list[Block]:
    cells, blocks = file.blocks[0], []
    for table in (table for tag in _TABLES[2:] for table in tables[tag] if table.kind):
        dimension = int(table.attributes["dim"])
        if table.kind == "value":
            owners, entities, values = table.rows().T
            blocks.append(
                entity_block(cells, dimension, integers(owners), integers(entities), values)
            )
        else:
            blocks.append(
                _by_number(cells, blocks + file.blocks, dimension, table.by_index()[:, 0])
            )
    return blocks


def _by_number(cells: Block, known: list[Block], dimension: int, values: np.ndarray) -> Block:
    """Facets were numbered as the cells first use them, and later by their sorted vertices.

    In the right order, the marked ones lie on the boundary or between regions.
    """
    if dimension == cells.dimension and len(values) == len(cells.nodes):
        return marker_block(cells.shape, cells.nodes, values, is_cell=True)
    if dimension == 0:
        return marker_block("point", np.arange(len(values))[:, None], values, is_cell=False)
    if dimension != cells.dimension - 1 or cells.shape not in SIMPLICES:
        raise not_read(
            f"a list of {len(values)} markers of dimension {dimension}", "Save them as XDMF."
        )
    shape, sides = sub_shape(cells.shape, dimension), sub_entities(cells.shape, dimension)
    facets = np.sort(cells.nodes)[:, sides].reshape(-1, dimension + 1)
    _, first, facet, users = np.unique(entity_keys(shape, facets), True, True, True)
    if len(first) != len(values):
        raise InputError(
            f"it has {len(values)} markers for {len(first)} facets. Give one for each."
        )
    is_border = users == 1
    for block in known:
        if block.tags is not None and np.array_equal(block.nodes, cells.nodes):
            tags = block.tags.repeat(len(sides))
            is_border[facet[tags != tags[first][facet]]] = True
    marked = marker_block(shape, facets[first], values, is_cell=False).tags != NO_TAG
    orders = np.argsort(first), np.lexsort(facets[first].T[::-1])
    fitting = [order for order in orders if is_border[order][marked].all()]
    if not fitting or not np.array_equal(fitting[0][marked], fitting[-1][marked]):
        raise InputError(
            "its facets are given by numbers, which differ between versions of DOLFIN, and the "
            "mesh does not tell which are meant. Read the markers there, and save them as XDMF."
        )
    return marker_block(shape, facets[first][fitting[0]], values, is_cell=False)


def _function(name: str, rows: np.ndarray, file: MeshFile) -> None:
    """The file lists each value once, with a cell that has it, and does not name its element."""
    cells, (owners, places) = file.blocks[0], integers(rows[:, :2]).T
    count, corners = cells.nodes.shape
    if not ((owners >= 0) & (owners < count) & (places >= 0)).all():
        raise InputError("it has values in cells that the mesh lacks. Is it for another mesh?")
    width = len(rows) // len(file.points)
    if len(rows) == count * (places.max(initial=0) + 1) and places.max(initial=0) < 3:
        values = np.full((count, len(rows) // count), np.nan)
        values[owners, places] = rows[:, 2]
        add_function(file, cells, name, "DG", values, values.shape[1])
    elif len(rows) == width * len(file.points) and places.max() < width * corners <= 3 * corners:
        values = np.full((len(file.points), width), np.nan)
        values[np.sort(cells.nodes)[owners, places % corners], places // corners] = rows[:, 2]
        file.point_arrays[name] = values[:, 0] if width == 1 else values
    else:
        raise not_read(
            "a function that is neither constant in each cell nor linear", "Save it as HDF5."
        )
