"""Some cells of a discretisation, with their nodes numbered afresh."""

import numpy as np

from .discretisation import Discretisation
from .unknown import Constraint


class Window:
    """Its vectors have `size` entries on this rank: its `owned` nodes, then its ghosts.

    A node belongs to it on all ranks or on none.
    """

    def __init__(
        self, space: Discretisation, cells: np.ndarray, nodes: np.ndarray, rim: np.ndarray
    ) -> None:
        """`cells` are places in the discretisation's `cell_order`, and `nodes` are in rising order.

        The nodes at the places `rim` also lie in other cells.
        """
        self.comm, self.cells, self.nodes, self.rim = space.comm, cells, nodes, rim
        self.size, self.owned = len(nodes), int(np.searchsorted(nodes, space.owned))
        #: The place of each of the discretisation's nodes in the window, or −1.
        self.numbers = np.full(space.size, -1, np.int32)
        self.numbers[nodes] = np.arange(self.size, dtype=np.int32)
        self.halo = space.halo.restricted(self.numbers)


class Within:
    """The part of a constraint that lies in a window, in the window's numbers."""

    def __init__(self, window: Window, constraint: Constraint) -> None:
        self._constraint, places = constraint, window.numbers[constraint.nodes]
        self._kept = np.flatnonzero(places >= 0)
        self.nodes = places[self._kept]

    def values(self, t: float) -> np.ndarray:
        return self._constraint.values(t)[self._kept]


type Extent = Discretisation | Window  # what says how vectors are spread over the ranks
