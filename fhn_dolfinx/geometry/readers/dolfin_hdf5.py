"""The HDF5File of old DOLFIN, with the markers and functions that it holds beside the mesh."""

import re
from pathlib import Path

import h5py
import numpy as np

from ...errors import InputError
from ...process.text import decode
from ..arrays import Block, MeshFile
from ..shapes import DIMENSION
from .dolfin_data import add_function, cell_values, entity_block, marker_block
from .scanning import Labels, integers, not_read, unsupported

_SIMPLICES = {1: "point", 2: "interval", 3: "triangle", 4: "tetrahedron"}


def _text(value: str | bytes) -> str:
    return value if isinstance(value, str) else decode(bytes(value))


def _groups(file: h5py.File) -> dict[str, h5py.Group]:
    groups: dict[str, h5py.Group] = {}
    file.visititems(lambda k, v: groups.update({k: v}) if isinstance(v, h5py.Group) else None)
    return groups


def read(path: Path) -> MeshFile:
    with h5py.File(path, "r", locking=False) as source:
        groups = _groups(source)
        mesh = _the_mesh(groups)
        points, topology = mesh["coordinates"][()], mesh["topology"]
        shape = _text(topology.attrs.get("celltype", _SIMPLICES.get(topology.shape[1], "unknown")))
        if shape not in DIMENSION:
            raise unsupported(shape)
        cells = Block(shape, integers(topology[()]))
        if shape in ("quadrilateral", "hexahedron"):
            cells.nodes = _tensor_order(points, cells.nodes)
        file = MeshFile(points, [cells])
        labels = mesh["cell_indices"][()] if "cell_indices" in mesh else np.arange(len(cells.nodes))
        for name, group in groups.items():
            if "values" in group:
                file.blocks.append(_markers(name, group, cells, integers(labels)))
            elif "cell_dofs" in group:
                _function(name, group, file, integers(labels))
    return file


def _the_mesh(groups: dict[str, h5py.Group]) -> h5py.Group:
    """Markers of cells come with a copy of it, and may be all that there is."""
    whole = {k: v for k, v in groups.items() if {"coordinates", "topology"} <= v.keys()}
    meshes = {k: v for k, v in whole.items() if "values" not in v}
    if not whole:
        raise InputError(
            'it has no group with "coordinates" and "topology", as old DOLFIN writes, and no '
            ".xdmf of the same name lies beside it. Name the .xdmf file."
        )
    first, *others = meshes.values() or [max(whole.values(), key=lambda x: x["topology"].shape[1])]
    if any(not np.array_equal(first[k], x[k]) for x in others for k in ("coordinates", "topology")):
        raise InputError(f"it holds several meshes: {', '.join(meshes)}. Save one by itself.")
    return first


def _tensor_order(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Versions differ in whether they run round a face. Its diagonals tell."""
    a, b, c, d = points[nodes[:1000, :4]].swapaxes(0, 1)
    runs_round = np.linalg.norm(a + c - b - d) < np.linalg.norm(a + d - b - c)
    return nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]] if runs_round else nodes


def _markers(name: str, group: h5py.Group, cells: Block, labels: np.ndarray) -> Block:
    """They compete as arrays, since a file may hold several for the same entities."""
    values = group["values"][()].ravel()
    if "topology" in group:
        nodes = integers(group["topology"][()]).reshape(len(values), -1)
        is_cell = nodes.shape[1] == cells.nodes.shape[1]
        sides = _SIMPLICES | {4: "quadrilateral"}
        shape = cells.shape if is_cell else sides[nodes.shape[1]]
        if is_cell and values.dtype.kind == "f":
            return Block(shape, nodes, arrays={name: values})
        block = marker_block(shape, nodes, values, is_cell=is_cell)
    elif {"cells", "entities"} <= group.keys():
        owners = Labels(labels).positions(integers(group["cells"][()]))
        dimension = int(group["values"].attrs["dimension"])
        block = entity_block(cells, dimension, owners, integers(group["entities"][()]), values)
    else:
        raise not_read(f'the group "{name}"', "Save its markers as a MeshFunction.")
    assert block.tags is not None
    return Block(block.shape, block.nodes, arrays={name: block.tags})


def _function(name: str, group: h5py.Group, file: MeshFile, labels: np.ndarray) -> None:
    cells, element = file.blocks[0], _text(group.attrs.get("signature", ""))
    if not re.search("Lagrange|Quadrature|'(D?Q|P|[CD]G)'", element) or "Mixed" in element:
        return  # neither tags nor fibres, and not listed among the arrays
    size = re.search(r"dim=(\d)", element)
    vector = group["vector_0" if "vector_0" in group else "vector"][()].ravel()
    rows = Labels(labels).positions(integers(group["cells"][()].ravel()))
    values = cell_values(vector, integers(group["cell_dofs"][()].ravel()), rows, len(cells.nodes))
    add_function(file, cells, name, element, values, int(size[1]) if size else 1)
