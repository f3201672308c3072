"""Fibres have no sign, so they travel as the tensors f ⊗ f, in which f and −f are alike."""

import re
from collections.abc import Collection

from mpi4py import MPI

import numpy as np

from ..errors import InputError, suggestion
from .arrays import Arrays, MeshArrays, words_of
from .shapes import DIMENSION

TENSORS = "f ⊗ f"
_OF_FIBRES = re.compile(r"\w*fib(er|re|ra)\w*|fibs?|f0|longitudinal")
_OF_OTHER_THINGS = re.compile(
    r"normal\w*|sheet\w*|[sn]0|transvers\w*|cross|velocity|displacement\w*|colou?rs?|rgba?|texture\w*"
    r"|\w*coord\w*|uv|grad\w*|force\w*|position\w*|cent(re|er|roid)s?|degrees"
)
_UPRIGHT = 0.8  # the squared cosine between a vector and a surface's normal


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


def _evidence(name: str) -> int:
    """2 for a name that says so, 0 for one that says otherwise, and else 1."""
    words = words_of(name)
    if any(map(_OF_OTHER_THINGS.fullmatch, words)):
        return 0
    return 2 if any(map(_OF_FIBRES.fullmatch, words)) else 1


def _is_normal(mesh: MeshArrays, name: str, comm: MPI.Comm) -> bool:
    """Whether the vectors stand upright on a surface."""
    if DIMENSION[mesh.shape] != 2:
        return False
    if mesh.ambient_dimension == 2:  # which a rank can tell from its share
        vectors = (mesh.cell_arrays | mesh.point_arrays)[name]
        return not comm.allreduce(bool(np.nan_to_num(vectors[:, :2]).any()))
    a, b, c = mesh.points[mesh.cells[:, :3]].swapaxes(0, 1)
    vectors = (
        mesh.cell_arrays[name]
        if name in mesh.cell_arrays
        else mesh.point_arrays[name][mesh.cells[:, 0]]
    )
    return bool(
        np.median(np.einsum("cij,cij->c", outer(vectors), outer(np.cross(b - a, c - a)))) > _UPRIGHT
    )


def vector_names(*tables: Arrays) -> list[str]:
    return list(
        {
            k: 0
            for arrays in tables
            for k, values in arrays.items()
            if values.shape[1:] in ((2,), (3,))
        }
    )


def likeliest(names: list[str], not_fibres: set[str]) -> list[str]:
    """Of some arrays of vectors, those that have the best claim to be the fibres."""
    evidence = {name: _evidence(name) for name in names}
    evidence = {k: x for k, x in evidence.items() if x == 2 or (x and k not in not_fibres)}
    return [name for name in evidence if evidence[name] == max(evidence.values())]


def candidates(mesh: MeshArrays, comm: MPI.Comm) -> list[str]:
    names = likeliest(vector_names(mesh.point_arrays, mesh.cell_arrays), mesh.not_fibres)
    return [name for name in names if _evidence(name) == 2 or not _is_normal(mesh, name, comm)]


def choose_array(mesh: MeshArrays, name: str | None) -> str:
    """The array called `name`; without a name, the only one that can hold fibres."""
    vectors, likely = (
        vector_names(mesh.point_arrays, mesh.cell_arrays),
        [name] if name else mesh.sources.likely_fibres,
    )
    if len(likely) == 1 and likely[0] in vectors:
        return likely[0]
    if not vectors or not likely:
        has = (
            f"fibres: its vectors {', '.join(vectors)} are something else"
            if vectors
            else "array of vectors"
        )
        raise InputError(
            f"mesh.fibres: the mesh has no {has}. Give formulas such as [1, 0, 0], or the file "
            "that holds the fibres."
        )
    fault = f'the mesh has no vector array "{name}"' if name else "name the array of the fibres"
    raise InputError(f"mesh.fibres: {fault}. {suggestion(name or '', vectors if name else likely)}")


def keep_fibres(mesh: MeshArrays, name: str, others: Collection[str]) -> None:
    """Replace all arrays but these `others` by the tensors of the one called `name`."""
    mesh.sources.fibres = name
    for arrays in (mesh.point_arrays, mesh.cell_arrays):
        vectors = arrays.get(name)
        for unused in arrays.keys() - {*others}:
            del arrays[unused]
        if vectors is not None:
            arrays[TENSORS] = outer(vectors)
