"""The short steps' levels in a window, and how they pass to the next one or to the whole mesh."""

from dataclasses import dataclass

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

    @classmethod
    def of(cls, nodes: np.ndarray, history: History, jumps: Jumps | None) -> "WindowLevels":
        return cls(nodes, history.newest(), history.offsets, jumps)

    def _interpolated(self, outer: History, order: int, nodes: np.ndarray) -> np.ndarray:
        known = outer.offsets[: order + 1]
        weights = [value_weights(known, offset) for offset in self.offsets]
        return np.tensordot(
            weights, [outer[age].take(nodes, axis=1) for age in range(len(known))], 1
        )

    def moved(self, window: Window, jumps: Jumps | None, outer: History, order: int) -> History:
        """The history in another window, whose kinetics have these `jumps`."""
        sources = np.full(len(window.numbers), -1)
        sources[self.nodes] = np.arange(len(self.nodes))
        sources = sources[window.nodes]
        new = np.flatnonzero(sources < 0)
        filled = self._interpolated(outer, order, window.nodes[new])

        def move(old: np.ndarray, out: np.ndarray, rest: np.ndarray | float) -> None:
            if len(self.nodes):
                old.take(sources, axis=1, out=out, mode="clip")
            out[:, new] = rest

        history = History((len(outer[0]), window.size), outer.capacity)
        history.slots, history.offsets = list(range(len(self.offsets))), list(self.offsets)
        for age, level in enumerate(self.levels):
            move(level, history[age], filled[age])
        if self.jumps and jumps:
            move(self.jumps.previous, jumps.previous, filled[0])
            move(self.jumps.kinks, jumps.kinks, 0.0)
        return history

    def replace(self, outer: History, order: int, jumps: Jumps | None) -> None:
        """Make the long steps' history that of the short ones, on all nodes."""
        count, every = len(self.offsets), np.arange(outer.levels.shape[2])
        for nodes in chunks(len(every), len(outer[0])):
            outer.levels[:count, :, nodes] = self._interpolated(outer, order, every[nodes])
        outer.slots, outer.offsets = list(range(count)), list(self.offsets)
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
