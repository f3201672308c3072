"""The cells within some distance of given nodes."""

import numpy as np

from ..geometry import shapes
from ..space.discretisation import Discretisation
from ..space.window import Window
from .compiler import Compiler, addresses, c_function, kernel_source

TOUCHING = 1e-6  # a reach that takes only the cells at a node
_FARTHEST = 60.0


class Neighbourhoods:
    """Distances are sums of the cells' `lengths`. All methods are collective.

    Cells are named by their places in the discretisation's `cell_order`.
    """

    def __init__(self, space: Discretisation, lengths: np.ndarray) -> None:
        self._space, self._lengths = space, lengths[space.cell_order].astype(np.float32)
        self._dofs = space.dofs.take(space.cell_order, axis=0)
        self._corners = len(shapes.vertices(space.domain.shape))
        library = Compiler(space.comm, space.clock).kernel(kernel_source("neighbourhoods.c"))
        self._spread = c_function(library, "spread", "lll" + "p" * 8)
        self._count = c_function(library, "count", "lplpp")
        counts = np.bincount(self._dofs.ravel(), minlength=space.size)
        self._first, self._around = (
            np.append(0, counts.cumsum()),
            np.empty(self._dofs.size, np.int32),
        )
        cursors = self._first.copy()
        find_cells = c_function(library, "find_cells", "llppp")
        find_cells(*self._dofs.shape, *addresses(self._dofs, cursors, self._around))
        self._valences = space.halo.combine(counts.astype(np.float32))
        self._queue, self._is_queued = (
            np.empty(space.size + 1, np.int32),
            np.zeros(space.size, bool),
        )

    def cells_around(self, reaches: np.ndarray) -> np.ndarray:
        """Those that begin within the reach of a node."""
        space, (cells, width) = self._space, self._dofs.shape
        left, taken = np.minimum(reaches, _FARTHEST, dtype=np.float32), np.zeros(cells, np.float32)
        links = self._dofs, self._first, self._around, self._lengths
        arrays = addresses(*links, self._queue, self._is_queued, left, taken)
        self._spread(space.size, width, self._corners, *arrays)
        if space.comm.size > 1:
            space.halo.raise_to_largest(left)
            self._spread(space.size, width, self._corners, *arrays)
        return np.flatnonzero(taken > 0)

    def counts(self, cells: np.ndarray) -> np.ndarray:
        """How many of these cells, on all ranks, each node lies in."""
        counts = np.zeros(self._space.size, np.float32)
        self._count(
            len(cells), cells.ctypes.data, self._dofs.shape[1], *addresses(self._dofs, counts)
        )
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
