"""Exodus II, in classic netCDF or in HDF5. meshio needs netCDF4 for it, and reads no side set."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ...errors import InputError
from ...process.text import decode, read_bytes
from ..arrays import Arrays, Block, MeshFile
from .ordering import by_position
from .scanning import integers, not_read, truncated, unsupported
from .sides import side_blocks

_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "interval"),
    **{"TRI": "triangle", "QUA": "quadrilateral", "SHE": "quadrilateral"},
    **{"TET": "tetrahedron", "HEX": "hexahedron"},
}
_SIDES = {
    "interval": ["0", "1"],
    "triangle": ["01", "12", "20"],
    "quadrilateral": ["01", "12", "23", "30"],
    "tetrahedron": ["013", "123", "032", "021"],
    "hexahedron": ["0154", "1265", "2376", "0473", "0321", "4567"],
}


def _contents(path: Path) -> tuple[Arrays, dict[str, str]]:
    """The variables, and the element type of those that have one."""
    data = read_bytes(path)
    if data.startswith(b"\x89HDF"):
        with h5py.File(io.BytesIO(data)) as file:
            own = {
                k: v
                for k, v in file.items()
                if isinstance(v, h5py.Dataset) and "CLASS" not in v.attrs
            }
            types = {k: v.attrs["elem_type"] for k, v in own.items() if "elem_type" in v.attrs}
            arrays = {k: v[:1] if k.startswith("vals_") else v[()] for k, v in own.items()}
    elif data[:4] in (b"CDF\1", b"CDF\2"):
        from scipy.io import netcdf_file  # slow to load

        with warnings.catch_warnings(action="ignore"), netcdf_file(io.BytesIO(data)) as file:
            own = file.variables
            types = {k: v.elem_type for k, v in own.items() if hasattr(v, "elem_type")}
            arrays = {name: variable.data for name, variable in own.items()}
    elif data.startswith(b"CDF\5"):
        raise not_read("netCDF's format CDF-5", "Convert it with `nccopy -k nc4`.")
    else:
        raise InputError("it does not start as a netCDF file does. Export it again.")
    return arrays, {k: (x if isinstance(x, str) else decode(x)).upper() for k, x in types.items()}


def _names(variables: Arrays, key: str) -> list[str]:
    rows = variables.get(key, np.empty(0))
    return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in rows]


def _numbered(variables: Arrays, kind: str, prefix: str) -> Iterator[tuple[int, int, str]]:
    """Of each block or set that is not empty: its place from 1 on, its id and its name."""
    names, ids = _names(variables, f"{kind}_names"), variables.get(f"{kind}_prop1")
    for place in sorted(
        int(m[1]) for key in variables if (m := re.fullmatch(prefix + r"(\d+)", key))
    ):
        yield (
            place,
            place if ids is None else int(ids[place - 1]),
            "".join(names[place - 1 : place]),
        )


def _vectors(scalars: Arrays) -> Arrays:
    """Exodus stores the components of a vector apart."""
    arrays = dict(scalars)
    for name in [name for name in scalars if name.lower().endswith("x")]:
        others = [name[:-1] + (axis.upper() if name[-1] == "X" else axis) for axis in "xyz"]
        if others[1] in scalars and name[:-1].rstrip("_"):
            parts = [arrays.pop(other) for other in others if other in arrays]
            arrays[name[:-1].rstrip("_")] = np.column_stack(parts)
    return arrays


def _first_values(variables: Arrays, names: str, pattern: str) -> Arrays:
    keys = {name: pattern.format(k) for k, name in enumerate(_names(variables, names), 1)}
    found = {name: variables[key] for name, key in keys.items() if len(variables.get(key, ()))}
    return {name: values[0].astype(float) for name, values in found.items()}


def read(path: Path) -> MeshFile:
    variables, types = _contents(path)
    axes = variables.get(
        "coord", [variables[f"coord{x}"] for x in "xyz" if f"coord{x}" in variables]
    )
    if not len(axes):
        raise truncated("it has no coordinates")
    file = MeshFile(np.array(axes, float).T.copy(), [])
    at_nodes = _first_values(variables, "name_nod_var", "vals_nod_var{}")
    if len(joint := variables.get("vals_nod_var", np.empty(0))):
        at_nodes = dict(zip(_names(variables, "name_nod_var"), joint[0].astype(float), strict=True))
    file.point_arrays = _vectors(at_nodes)

    def add(block: Block, tag: int, name: str) -> None:
        block.tags = np.full(len(block.nodes), tag)
        file.blocks.append(block)
        file.names |= {(block.dimension, tag): name} if name else {}

    listed, cells = list(_numbered(variables, "eb", "connect")), []
    for place, tag, name in listed:
        kind, nodes = types.get(f"connect{place}", "?"), integers(variables[f"connect{place}"]) - 1
        if kind[:3] not in _SHAPES:
            raise unsupported(kind)
        shape = "triangle" if kind[:3] == "SHE" and nodes.shape[1] in (3, 6) else _SHAPES[kind[:3]]
        is_shell = "SHELL" in kind or (shape == "triangle" and len(axes) == 3)
        faces = ["0123"[: len(_SIDES.get(shape, ""))]] * 2 if is_shell else []
        cells.append((nodes, shape, faces + _SIDES.get(shape, [])))
        arrays = _first_values(variables, "name_elem_var", f"vals_elem_var{{}}eb{place}")
        ordered = nodes if shape == "point" else by_position(shape, file.points, nodes)
        add(Block(shape, ordered, arrays=_vectors(arrays)), tag, name)
        if len(listed) == 1 and not (tag or name):
            file.blocks[0].tags = None
    if any(key.startswith(("fbconn", "facconn")) for key in variables):
        raise unsupported("NFACED")
    for place, tag, name in _numbered(variables, "ss", "elem_ss"):
        owners, sides = (integers(variables[f"{key}_ss{place}"]) - 1 for key in ("elem", "side"))
        for block in side_blocks(cells, owners, sides):
            add(block, tag, name)
    taken = {int(block.tags[0]) for block in file.blocks if block.tags is not None}
    for place, tag, name in _numbered(variables, "ns", "node_ns"):
        # Ids repeat between the kinds of sets, and a number should name a block or a side set.
        free = tag if tag not in taken else max(taken) + 1
        taken.add(free)
        nodes = integers(variables[f"node_ns{place}"])[:, None] - 1
        add(Block("point", nodes), free, name or f"nodeset_{tag}")
    return file
