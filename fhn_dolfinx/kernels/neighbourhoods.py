"""The cells within some distance of given nodes."""

import numpy as np

from ..geometry import shapes
from ..space.window import Window
from .batches import Batches

TOUCHING = 1e-6  # a reach that takes only the cells at a node
_FARTHEST = 60.0  # cells: within the range of `Halo.raise_to_largest`


class Neighbourhoods:
    """Distances are sums of the cells' `lengths`. All methods are collective.

    Cells are named by their places in the discretisation's `cell_order`.
    """

    def __init__(self, batches: Batches, lengths: np.ndarray) -> None:
        space, self._library = batches.space, batches.topology
        self._space, self._lengths = space, lengths[space.cell_order].astype(np.float32)
        self._dofs = space.dofs.take(space.cell_order, axis=0)
        self._corners = len(shapes.vertices(space.domain.shape))
        self._first, self._around = batches.places_of_nodes(self._dofs)
        self._around //= space.element.dim
        self._valences = space.halo.combine(np.diff(self._first).astype(np.float32))
        self._queue = np.empty(space.size + 1, np.int32)
        self._is_queued = np.zeros(space.size, bool)

    def cells_around(self, reaches: np.ndarray) -> np.ndarray:
        """Those that begin within the reach of a node."""
        space, (cells, width) = self._space, self._dofs.shape
        left, taken = np.minimum(reaches, _FARTHEST, dtype=np.float32), np.zeros(cells, np.float32)
        links = self._dofs, self._first, self._around, self._lengths
        arrays = *links, self._queue, self._is_queued, left, taken
        self._library.spread(space.size, width, self._corners, *arrays)
        if space.comm.size > 1:
            space.halo.raise_to_largest(left)
            self._library.spread(space.size, width, self._corners, *arrays)
        return np.flatnonzero(taken > 0)

    def counts(self, cells: np.ndarray) -> np.ndarray:
        """How many of these cells, on all ranks, each node lies in."""
        counts = np.zeros(self._space.size, np.float32)
        self._library.count_cells(len(cells), cells, self._dofs.shape[1], self._dofs, counts)
        return self._space.halo.combine(counts)

    def window(self, cells: np.ndarray) -> Window:
        counts = self.counts(cells)
        nodes = np.flatnonzero(counts > 0)
        return Window(
            self._space, cells, nodes, np.flatnonzero(counts[nodes] < self._valences[nodes])
        )

    def near_rim(self, window: Window) -> np.ndarray:
        """The places in it of the nodes that share a cell with its rim."""
        reaches = np.zeros(self._space.size, np.float32)
        reaches[window.nodes[window.rim]] = TOUCHING
        near = self.counts(self.cells_around(reaches)).take(window.nodes) > 0
        near[window.rim] = False
        return np.flatnonzero(near)
