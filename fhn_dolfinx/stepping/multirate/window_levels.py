"""The short steps' levels in a window, and how they pass to the next one or to the whole mesh."""

from dataclasses import dataclass, field

import numpy as np

from ...kernels.norms import CompiledNorms
from ...model.kinetics import Jumps
from ...space.norms import Levels, Weights
from ...space.window import Window
from ...system.system import System
from ..control.controller import Arrays
from ..history import History
from ..polynomials import value_weights

_CHUNK = 4096  # of the nodes that enter a window, whose levels are held twice for a moment


def compiled_norms(system: System) -> CompiledNorms:
    """Only the kernels have windows."""
    assert isinstance(system.norms, CompiledNorms)
    return system.norms


@dataclass
class WindowLevels:
    """Elsewhere, the polynomial of the long steps stands in for these levels."""

    nodes: np.ndarray
    levels: list[np.ndarray]  # from the newest back
    offsets: list[float]
    jumps: Jumps | None
    #: The rows of `room` in `moved` that hold these levels, if any do.
    slots: list[int] = field(default_factory=list)

    def _interpolation(self, outer: History, order: int) -> tuple[Levels, list[Weights]]:
        """The long steps' levels, and their weights at the times of these."""
        known = outer.offsets[: order + 1]
        return outer.newest(len(known)), [value_weights(known, offset) for offset in self.offsets]

    def moved(self, part: System, outer: History, order: int, room: np.ndarray) -> History:
        """The history in the window of this restricted system. It spoils these levels.

        Each row of `room` can hold a level on all nodes. Only the part that is used takes memory,
        and fresh memory for each window would cost as much as its steps.
        """
        window, jumps = part.extent, part.kinetics.jumps
        assert isinstance(window, Window)
        sources = np.full(len(window.numbers), -1)
        sources[self.nodes] = np.arange(len(self.nodes))
        sources = sources[window.nodes]
        new = np.flatnonzero(sources < 0)

        def move(old: np.ndarray, out: np.ndarray) -> None:
            if len(self.nodes):
                old.take(sources, axis=1, out=out, mode="clip")

        shape = len(outer[0]), window.size
        history = History([row[: shape[0] * shape[1]].reshape(shape) for row in room])
        history.slots, history.offsets = [], list(self.offsets)
        for age, level in enumerate(self.levels):
            history.slots.append(min({*range(len(room))} - {*history.slots, *self.slots[age:]}))
            move(level, history[age])
        interpolation = self._interpolation(outer, order)
        for some in np.split(new, range(_CHUNK, len(new), _CHUNK)):
            filled = list(np.empty((len(history), shape[0], len(some))))
            compiled_norms(part).combine(*interpolation, filled, window.nodes[some])
            for level, values in zip(history.newest(), filled, strict=True):
                level[:, some] = values
        if self.jumps and jumps:
            for old, out in zip(self.jumps, jumps, strict=True):
                move(old, out)
            jumps.previous[:, new], jumps.kinks[:, new] = history[0][:, new], 0
        return history

    def replace(self, system: System, outer: History, order: int) -> None:
        """Make the long steps' history that of the short ones, on all nodes."""
        interpolation, jumps = self._interpolation(outer, order), system.kinetics.jumps
        outer.slots, outer.offsets = list(range(len(self.offsets))), list(self.offsets)
        compiled_norms(system).combine(*interpolation, outer.newest())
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
