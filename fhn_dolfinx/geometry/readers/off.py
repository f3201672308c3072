"""Geomview's OFF: counts, vertices, and then faces led by their size."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..arrays import MeshFile
from .scanning import integers, numbers, table, truncated, without_comments
from .vtk_cells import POLYGON, vtk_blocks


def read(path: Path) -> MeshFile:
    text = without_comments(path).lstrip()
    if header := re.match(r"([A-Za-z4]*OFF)(\s+BINARY)?", text):
        if header[2] or not re.fullmatch("(ST)?C?N?OFF", header[1]):
            raise InputError(f"{header[0]} is not read. Save it as OFF in text, in 3 dimensions.")
        text = text[header.end() :]
    first, *lines = [*filter(str.strip, text.split("\n"))] or [""]
    counts = integers(numbers(first)).tolist()
    if len(counts) not in (2, 3) or min(counts) < 0 or len(lines) != counts[0] + counts[1]:
        raise truncated(f'the counts "{first.strip()[:40]}" are not those of its {len(lines)} rows')
    points = table(lines[: counts[0]], least=3)[:, :3]
    offsets, nodes = [0], []
    for words in map(str.split, lines[counts[0] :]):
        size = int(words[0]) if words[0].isdigit() else -1
        if size < 1 or len(words) - 1 - size not in (0, 1, 3, 4):  # a colour may follow
            raise truncated(f"face {len(offsets) - 1} has not as many vertices as it says")
        nodes += words[1 : 1 + size]
        offsets.append(len(nodes))
    cells = np.full(counts[1], POLYGON), np.array(offsets), integers(numbers(" ".join(nodes)))
    return MeshFile(points, vtk_blocks(points, *cells, {}))
