"""VTK's image data: .vti, and the structured points of legacy files."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...errors import InputError
from ...process.text import decode
from ..readers.scanning import not_read, numbers, plain_bytes, truncated
from ..readers.vtk_cells import GHOSTS, HIDDEN_CELL, HIDDEN_POINT
from ..readers.vtk_legacy import Stream
from ..readers.vtk_xml import opened
from .image import Image, check_size

_PLACING = {"ORIGIN": "0 0 0", "SPACING": "1 1 1", "DIRECTION": "1 0 0 0 1 0 0 0 1"}


def is_legacy_image(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.search(r"(?im)^\s*DATASET\s+STRUCTURED_POINTS", decode(file.read(2048))))


def read_xml(path: Path) -> Image:
    root, decoder = opened(path)
    if (grid := root.find("ImageData")) is None:
        raise InputError("it holds no image data. For a mesh, use the suffix .vtu or .vtp.")
    first, counts = _extent(grid.attrib["WholeExtent"])
    image = _placed({key: grid.get(key.title(), text) for key, text in _PLACING.items()}, counts)
    image.origin = image.origin + first @ image.steps
    for piece in grid.iter("Piece"):
        start, own = _extent(piece.attrib["Extent"])
        for table in (*piece.findall("PointData"), *piece.findall("CellData")):
            in_cells, names = table.tag == "CellData", set()
            image.main = table.get("Scalars", image.main)
            for element in table.findall("DataArray"):
                name, is_text = element.get("Name", ""), element.get("type") in ("String", "Bit")
                if is_text or name in names or int(element.get("NumberOfComponents") or 1) > 1:
                    continue
                names.add(name)
                name = _own_name(name, in_cells)
                values = _shaped(decoder.array(element), own, in_cells)
                if name not in image.arrays or in_cells != (name in image.in_cells):
                    image.arrays[name] = np.full(_shape(counts, in_cells), np.nan)
                image.in_cells |= {name} if in_cells else set()
                part = tuple(map(slice, start - first, start - first + values.shape))
                image.arrays[name][part] = values
    return _with_hidden(image, counts)


def read_legacy(path: Path) -> Image:
    if not is_legacy_image(path):
        raise InputError(
            "it holds no structured points. For an array of a mesh file, name the file in "
            "mesh.data, and give `array` alone."
        )
    stream, placing, counts = Stream(plain_bytes(path)), dict(_PLACING), None
    arrays, in_cells, owner, count, scalars = {}, set(), None, 0, []
    while line := stream.line():
        key, words = line[0].upper().replace("ASPECT_RATIO", "SPACING"), line[1:]
        if key == "DIMENSIONS":
            check_size(counts := [int(word) for word in words])
        elif key == "EXTENT":
            raise not_read("an EXTENT", "Save the image as .vti.")
        elif key in placing:
            placing[key] = " ".join(words)
        elif key in ("POINT_DATA", "CELL_DATA"):
            owner, count = key, int(words[0])
        elif key != "DATASET":
            for name, values in stream.attributes(key, words, count).items():
                if owner and counts and values.ndim == 1:
                    scalars += [name] * (key.endswith("SCALARS") and name != GHOSTS)
                    name = _own_name(name, owner == "CELL_DATA")
                    arrays[name] = _shaped(values, np.array(counts), owner == "CELL_DATA")
                    in_cells |= {name} if owner == "CELL_DATA" else set()
    image = _placed(placing, np.array(counts or [1] * 3))
    image.arrays, image.in_cells = arrays, in_cells
    image.main = scalars[0] if len(scalars) == 1 else None
    return _with_hidden(image, np.array(counts or [1] * 3))


def _own_name(name: str, in_cells: bool) -> str:
    """The points and the cells may each have an array of ghosts."""
    return f"{name} of cells" if name == GHOSTS and in_cells else name


def _with_hidden(image: Image, counts: np.ndarray) -> Image:
    """As in VTK, a hidden point hides its cells. A point shows only as part of a cell."""
    of_points, of_cells = (image.arrays.pop(_own_name(GHOSTS, x), None) for x in (False, True))
    if of_points is None and of_cells is None:
        return image

    def flagged(ghosts: np.ndarray | None, flags: int, in_cells: bool) -> np.ndarray:
        ghosts = np.zeros(_shape(counts, in_cells), np.uint8) if ghosts is None else ghosts
        return ghosts.astype(np.uint8) & flags > 0

    points, cells = flagged(of_points, HIDDEN_POINT, False), flagged(of_cells, HIDDEN_CELL, True)
    window, rim = np.minimum(counts, 2), [(int(count > 1),) * 2 for count in counts]
    around = sliding_window_view(np.pad(cells, rim, constant_values=True), window)
    cells = cells | sliding_window_view(points, window).any(axis=(3, 4, 5))
    points = points | around.all(axis=(3, 4, 5))
    image.hidden = {name: cells if name in image.in_cells else points for name in image.arrays}
    return image


def _extent(text: str) -> tuple[np.ndarray, np.ndarray]:
    """The first index and the number of points, along each axis."""
    ends = [int(word) for word in text.split()]
    counts = [last - first + 1 for first, last in zip(ends[::2], ends[1::2], strict=True)]
    check_size(counts)
    return np.array(ends[::2]), np.array(counts)


def _placed(placing: dict[str, str], counts: np.ndarray) -> Image:
    origin, spacing, direction = (numbers(placing[key]) for key in _PLACING)
    steps = (direction.reshape(3, 3) * spacing).T
    axes = np.flatnonzero(counts > 1).tolist()
    return Image({}, main=None, origin=origin.reshape(3), steps=steps, axes=axes)


def _shape(counts: np.ndarray, in_cells: bool) -> tuple[int, ...]:
    return tuple(np.maximum(counts - in_cells, 1).tolist())


def _shaped(values: np.ndarray, counts: np.ndarray, in_cells: bool) -> np.ndarray:
    if values.size != math.prod(shape := _shape(counts, in_cells)):
        raise truncated(f"an array has {values.size} values for a grid of {shape}")
    return values.reshape(shape, order="F")
