"""Fibres have no sign, so they travel as the tensors f ⊗ f, in which f and −f are alike."""

import re

import numpy as np

from ..errors import InputError, suggestion
from .arrays import MeshArrays

FIBRES = "fibres"  # the array of a format that gives it no name
TENSORS = "f ⊗ f"


def outer(vectors: np.ndarray) -> np.ndarray:
    """f ⊗ f for the unit vector along each of `vectors`, or zero for a zero vector."""
    padded = np.zeros((*vectors.shape[:-1], 3))
    padded[..., : vectors.shape[-1]] = vectors
    length = np.linalg.norm(padded, axis=-1, keepdims=True)
    unit = padded / np.where(length > 0, length, 1)
    return unit[..., :, None] * unit[..., None, :]


def principal(tensors: np.ndarray) -> np.ndarray:
    """The unit vector that interpolated tensors stand for, or zero where they have faded."""
    strengths, axes = np.linalg.eigh(tensors)
    return axes[..., -1] * (strengths[..., -1:] > 0.25)


def vector_of(tensors: np.ndarray) -> np.ndarray:
    """The same for tensors as `outer` has made them."""
    squares = np.einsum("...ii->...i", tensors)
    longest = squares.argmax(axis=-1)[..., None]
    row = np.take_along_axis(tensors, longest[..., None], axis=-2)[..., 0, :]
    return row / np.sqrt(np.maximum(np.take_along_axis(squares, longest, axis=-1), 1e-300))


def likeliest(names: list[str]) -> str | None:
    """Of some arrays of vectors, the only one that can hold fibres."""
    likely = {name for name in names if re.search("fib|^f0$", name, re.IGNORECASE)} or set(names)
    return likely.pop() if len(likely) == 1 else None


def choose_array(mesh: MeshArrays, name: str | None) -> str:
    """The array called `name`; without a name, the only one that can hold fibres."""
    arrays = mesh.point_arrays | mesh.cell_arrays
    vectors = [key for key, values in arrays.items() if values.shape[1:] in ((2,), (3,))]
    name = name or likeliest(vectors)
    if name in vectors:
        return name
    if not vectors:
        raise InputError(
            "mesh.fibres: the mesh has no array of vectors. Give formulas such as [1, 0, 0], "
            "or the file that holds the fibres."
        )
    fault = f'the mesh has no vector array "{name}"' if name else "name the array of the fibres"
    raise InputError(f"mesh.fibres: {fault}. {suggestion(name or '', vectors)}")


def keep_fibres(mesh: MeshArrays, name: str) -> None:
    """Replace all arrays by the tensors of the one called `name`."""
    for arrays in (mesh.point_arrays, mesh.cell_arrays):
        vectors = arrays.get(name)
        arrays.clear()
        if vectors is not None:
            arrays[TENSORS] = outer(vectors)
