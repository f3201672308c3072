"""Which cells have which tag, in memory that does not grow with tags × cells."""

from collections.abc import Iterator, Mapping
from functools import cached_property

from mpi4py import MPI

import numpy as np

from .shapes import scrambled


class Regions(Mapping[int, np.ndarray]):
    """A mask over the cells for each tag. Cells with the same tags are of one kind."""

    def __init__(self, kinds: np.ndarray, pairs: np.ndarray) -> None:
        """`pairs` has a row for each tag of each kind, in the order of the tags, on every rank."""
        self.kinds, self._pairs = kinds, pairs

    @classmethod
    def none(cls) -> "Regions":
        return cls(np.empty(0, np.int64), np.empty((0, 2), np.int64))

    @classmethod
    def of(cls, comm: MPI.Comm, count: int, cells: np.ndarray, tags: np.ndarray) -> "Regions":
        """From a list of cells, among `count` on this rank, and a tag of each. Collective."""
        marks = scrambled(tags)
        _, once = np.unique(scrambled(marks + cells.astype(np.uint64)), return_index=True)
        cells, tags, marks = cells[once], tags[once], marks[once]
        sums = np.zeros(count, np.uint64)
        np.add.at(sums, cells, marks)
        kinds = sums.view(np.int64)
        _, once = np.unique(scrambled(sums[cells]) + marks, return_index=True)
        pairs = np.concatenate(comm.allgather(np.column_stack([tags, kinds[cells]])[once]))
        return cls(kinds, np.unique(pairs, axis=0))

    def with_kinds(self, kinds: np.ndarray) -> "Regions":
        return Regions(kinds, self._pairs)

    @cached_property
    def _tags(self) -> list[int]:
        return np.unique(self._pairs[:, 0]).tolist()

    def __getitem__(self, tag: int) -> np.ndarray:
        if not len(kinds := self._pairs[self._pairs[:, 0] == tag, 1]):
            raise KeyError(tag)
        return np.isin(self.kinds, kinds)

    def __iter__(self) -> Iterator[int]:
        return iter(self._tags)

    def __len__(self) -> int:
        return len(self._tags)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each tag in turn, of values over the first cells."""
        if not self._tags:
            return np.zeros(0)
        known, kind = np.unique(
            np.append(self._pairs[:, 1], self.kinds[: len(values)]), return_inverse=True
        )
        totals = np.bincount(kind[len(self._pairs) :], values, len(known))
        tag = np.searchsorted(self._tags, self._pairs[:, 0])
        return np.bincount(tag, totals[kind[: len(self._pairs)]])
