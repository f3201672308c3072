"""A mesh from a grid: each value that is not zero is a cell, and its tag."""

import numpy as np

from ...errors import InputError
from ..arrays import Block, MeshFile
from ..shapes import vertices
from .image import Image, numeric

MAX_CELLS = 2**24
_SHAPES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


def mesh_of(image: Image) -> MeshFile:
    or_active = "" if image.labels else ", or as the active scalars"
    name = image.choose(None, f"Save the one with the labels alone{or_active}.")
    labels, names = image.labels() if image.labels else (image.arrays[name], {})
    labels = numeric(np.where(image.hidden[name], 0, labels) if name in image.hidden else labels)
    shape = (*labels.shape, 1, 1)[:3]
    axes = image.axes or list(range(labels.ndim))
    if not 0 < (count := np.count_nonzero(labels)) <= MAX_CELLS:
        raise InputError(
            f"{count:,} of its values are not zero, and each is a cell. Give it from 1 to "
            f"{MAX_CELLS:,}: black and transparent pixels are empty."
        )
    indices = np.nonzero(labels.reshape(shape))
    corners = np.zeros((2 ** len(axes), 3), int)
    corners[:, axes] = vertices(_SHAPES[len(axes)])
    strides = np.array([(shape[1] + 1) * (shape[2] + 1), shape[2] + 1, 1])
    used, nodes = np.unique(
        (np.column_stack(indices) @ strides)[:, None] + corners @ strides, return_inverse=True
    )
    lattice = np.column_stack(np.unravel_index(used, np.add(shape, 1))).astype(float)
    if image.origin is not None and name not in image.in_cells:  # a point is a voxel's centre
        lattice[:, axes] -= 0.5
    points = lattice @ image.steps + (0 if image.origin is None else image.origin)

    alike = {k: x for k, x in image.arrays.items() if x.shape == labels.shape}
    block = Block(_SHAPES[len(axes)], nodes.reshape(count, -1))
    block.arrays = {
        key: values.reshape(shape)[indices].astype(float) for key, values in alike.items()
    }
    tags = labels.reshape(shape)[indices]
    if tags.dtype.kind != "f" or ((tags % 1 == 0) & (abs(tags) < np.float64(2**53))).all():
        block.tags = tags.astype(np.int64)
    file = MeshFile(points, [block])
    file.names = {(len(axes), tag): text for tag, text in names.items() if tag}
    file.sources.tags += [name] * (image.origin is not None and block.tags is not None)
    return file
