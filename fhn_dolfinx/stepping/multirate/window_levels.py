"""The short steps' levels in a window, and how they pass to the next one or to the whole mesh."""

import copy
from dataclasses import dataclass, field

import numpy as np

from ...model.formula_kinetics import chunks
from ...model.kinetics import Jumps
from ...space.window import Window
from ..control.controller import Arrays
from ..history import History
from ..polynomials import value_weights


@dataclass
class WindowLevels:
    """Elsewhere, the polynomial of the long steps stands in for these levels."""

    nodes: np.ndarray
    levels: list[np.ndarray]  # from the newest back
    offsets: list[float]
    jumps: Jumps | None
    #: Of the windows' room, if the levels lie there.
    slots: list[int] = field(default_factory=list)

    def _interpolated(self, outer: History, order: int, nodes: np.ndarray) -> np.ndarray:
        known = outer.offsets[: order + 1]
        weights = [value_weights(known, offset) for offset in self.offsets]
        return np.tensordot(
            weights, [outer[age].take(nodes, axis=1) for age in range(len(known))], 1
        )

    def moved(
        self, window: Window, jumps: Jumps | None, outer: History, order: int, room: np.ndarray
    ) -> History:
        """The history in another window, whose kinetics have these `jumps`. It spoils this one.

        Each row of `room` can hold a level on all nodes. Only the part that is used takes memory,
        and fresh memory for each window would cost as much as its steps.
        """
        sources = np.full(len(window.numbers), -1)
        sources[self.nodes] = np.arange(len(self.nodes))
        sources = sources[window.nodes]
        new = np.flatnonzero(sources < 0)
        filled = self._interpolated(outer, order, window.nodes[new])

        def move(old: np.ndarray, out: np.ndarray, rest: np.ndarray | float) -> None:
            if len(self.nodes):
                old.take(sources, axis=1, out=out, mode="clip")
            out[:, new] = rest

        shape = len(outer[0]), window.size
        history = History([row[: shape[0] * shape[1]].reshape(shape) for row in room])
        history.slots, history.offsets = [], list(self.offsets)
        for age, level in enumerate(self.levels):
            history.slots.append(min({*range(len(room))} - {*history.slots, *self.slots[age:]}))
            move(level, history[age], filled[age])
        if self.jumps and jumps:
            move(self.jumps.previous, jumps.previous, filled[0])
            move(self.jumps.kinks, jumps.kinks, 0.0)
        return history

    def replace(self, outer: History, order: int, jumps: Jumps | None) -> None:
        """Make the long steps' history that of the short ones, on all nodes."""
        long, every = copy.copy(outer), np.arange(outer[0].shape[1])
        outer.slots, outer.offsets = list(range(len(self.offsets))), list(self.offsets)
        for nodes in chunks(len(every), len(outer[0])):
            for age, values in enumerate(self._interpolated(long, order, every[nodes])):
                outer[age][:, nodes] = values
        for age, level in enumerate(self.levels):
            outer[age][:, self.nodes] = level
        if jumps and self.jumps:
            jumps.previous[:], jumps.kinks[:] = outer[0], 0
            for whole, own in zip(jumps, self.jumps, strict=True):
                whole[:, self.nodes] = own

    def stored(self, size: int) -> Arrays:
        """On all nodes, with NaN outside the window."""
        parts = [*self.levels, *(self.jumps or ())]
        arrays = np.full((len(parts), len(parts[0]), size), np.nan)
        for array, part in zip(arrays, parts, strict=True):
            array[:, self.nodes] = part
        return {"window_levels": arrays}

    @classmethod
    def restored(cls, arrays: dict[str, np.ndarray], offsets: list[float]) -> "WindowLevels":
        nodes = np.flatnonzero(~np.isnan(arrays["window_levels"][0, 0]))
        parts = list(arrays["window_levels"].take(nodes, axis=2))
        levels, jumps = parts[: len(offsets)], parts[len(offsets) :]
        return cls(nodes, levels, offsets, Jumps(*jumps) if jumps else None)
