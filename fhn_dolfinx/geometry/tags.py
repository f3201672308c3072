"""Which array holds the tags, in formats that have no place for them."""

import itertools
import re
from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from ..errors import InputError, suggestion
from .arrays import NO_TAG, Block, MeshFile, words_of
from .shapes import entity_keys

_OF_TAGS = re.compile(
    r"(cell|elem|element|mesh|facet|face|surface|volume|boundary|sub|tissue|physical)?"
    r"(physical|tag|ref|reference|mat|material|region|mark|marker|label|domain|entity|faceid)"
    r"(s|id|ids|no|number|index)?"
)
_OF_OTHER_THINGS = re.compile(
    r"geometrical|original\w*|global\w*|ghost\w*|partition\w*|proc\w*|rank|vtk\w*|(cell|elem|element)?ids?"
    r"|red|green|blue|alpha|voltage|potential|time|activation|lat|apd|quality"
)
_FEW = 64  # values, that no array needs to number the cells


def _evidence(name: str, parts: list[np.ndarray], comm: MPI.Comm) -> int:
    """2 for a name that says so, 1 for integers that could be tags, and 0 for anything else."""
    words = words_of(name)
    pairs = ["".join(pair) for pair in itertools.pairwise(words)]
    is_named = any(map(_OF_TAGS.fullmatch, [*words, *pairs]))
    # "RegionId" has the word of a numbering, but only as its second.
    others = [
        word
        for word in words
        if _OF_OTHER_THINGS.fullmatch(word) and not (is_named and word in ("id", "ids"))
    ]
    if others or not (is_named or all(part.dtype.kind in "iu" for part in parts)):
        return 0
    values = np.concatenate([part[~np.isnan(part)] for part in parts])
    if comm.allreduce(not _are_whole(values)):
        return 0
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(values))))
    if not len(distinct) or len(distinct) > max(_FEW, comm.allreduce(len(values)) / 2):
        return 0
    return 1 + is_named


def _are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or bool(((np.abs(values) < 2**53) & (values % 1 == 0)).all())


def _as_tags(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), NO_TAG, np.nan_to_num(values).astype(np.int64))


def scalar_names(blocks: Iterable[Block]) -> list[str]:
    return list({name: 0 for b in blocks for name, values in b.arrays.items() if values.ndim == 1})


def check_offered(wanted: str, files: list[MeshFile]) -> None:
    offered = scalar_names(block for file in files for block in file.blocks)
    if wanted not in offered:
        advice = suggestion(wanted, sorted(offered)) if offered else "It has none."
        raise InputError(f'mesh.tags: the file has no cell array "{wanted}". {advice}')


def take_tags(file: MeshFile, wanted: str | None, comm: MPI.Comm) -> None:
    """For the cells of each dimension apart. Collective."""
    for dimension in sorted({block.dimension for block in file.blocks}, reverse=True):
        blocks = [block for block in file.blocks if block.dimension == dimension]
        if wanted is not None and wanted in scalar_names(blocks):
            _take_wanted(blocks, wanted, comm)
            file.sources.tags.append(wanted)
            continue
        blocks = [block for block in blocks if block.tags is None]
        parts = {
            name: [b.arrays[name] for b in blocks if name in b.arrays]
            for name in scalar_names(blocks)
        }
        evidence = {name: _evidence(name, own, comm) for name, own in parts.items()}
        likeliest = [name for name in parts if evidence[name] == max(evidence.values()) > 0]
        for block in blocks if likeliest else ():
            own = next((name for name in likeliest if name in block.arrays), None)
            if own is not None:
                block.tags = _as_tags(block.arrays[own])
                if own == "gmsh:physical":
                    block.tags[block.tags == 0] = NO_TAG
                file.sources.tags += [own] * (own not in file.sources.tags)
        if len(likeliest) > 1:
            _note_rivals(file, dimension, blocks, likeliest, comm)


def _take_wanted(blocks: list[Block], wanted: str, comm: MPI.Comm) -> None:
    for block in blocks:
        values = block.arrays.get(wanted, np.full(len(block.nodes), np.nan))
        if comm.allreduce(not _are_whole(values[~np.isnan(values)])):
            raise InputError(
                f'mesh.tags: "{wanted}" holds other than whole numbers. Name another array.'
            )
        block.tags = _as_tags(values)
        if wanted == "gmsh:physical":
            block.tags[block.tags == 0] = NO_TAG


def _note_rivals(
    file: MeshFile, dimension: int, blocks: list[Block], names: list[str], comm: MPI.Comm
) -> None:
    """A tag is in doubt if another of these arrays gives it to other cells."""
    marks = {}
    for name in names:
        own = [block for block in blocks if name in block.arrays]
        tags = np.concatenate([_as_tags(block.arrays[name]) for block in own])
        keys = np.concatenate([entity_keys(block.shape, block.nodes) for block in own])
        distinct, which = np.unique(tags, return_inverse=True)
        sums = np.zeros(len(distinct), np.uint64)
        np.add.at(sums, which, keys)
        marks[name] = dict[int, int]()
        for part in comm.allgather(list(zip(distinct.tolist(), sums.tolist(), strict=True))):
            for tag, mark in part:
                marks[name][tag] = (marks[name].get(tag, 0) + mark) % 2**64
    for tag in {tag for own in marks.values() for tag in own} - {NO_TAG}:
        users = [name for name in names if tag in marks[name]]
        if len({marks[name][tag] for name in users}) > 1 or not {*users} & {*file.sources.tags}:
            file.sources.doubts[dimension, tag] = names
