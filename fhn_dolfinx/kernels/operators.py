"""M and K of one field, as compiled code: what every way to apply them has in common."""

import abc
import copy
from typing import Self

import numpy as np

from ..space.metric import Metric
from ..space.window import Extent, Window
from .batches import Batches, Kernel


class Operator(abc.ABC):
    """It acts with this rank's cells on vectors with ghosts, and leaves sums in the ghosts.

    The kernel `exact` is in double precision. `single` has the same product, a preconditioner and
    the passes of `c/krylov.c`. There M is in units of the space's `unit`, and K in `unit` × `rate`.
    """

    def __init__(self, batches: Batches, metric: Metric) -> None:
        self._batches = batches
        self.extent: Extent = batches.space
        self.unit, self.rate, self.degree = batches.space.unit, metric.rate, batches.space.degree
        self.exact, self.single, weights = self._kernels(metric)
        #: The preconditioner's factor for each node, on either side. It is 0 where one is fixed.
        self.weights = weights.astype(np.float32)

    @abc.abstractmethod
    def _kernels(self, metric: Metric) -> tuple[Kernel, Kernel, np.ndarray]:
        """`exact`, `single` and the weights."""

    @abc.abstractmethod
    def _restricted_kernels(self, window: Window) -> tuple[Kernel, Kernel]: ...

    def restricted(self, window: Window | None, fixed: np.ndarray) -> Self:
        """On a window, or on all nodes; and with these further nodes fixed."""
        other = copy.copy(self)
        other.weights = self.weights[window.nodes] if window else self.weights.copy()
        other.weights[fixed] = 0
        if window:
            other.extent, (other.exact, other.single) = window, self._restricted_kernels(window)
        return other

    def apply(self, massed: np.ndarray, c: float, diffused: np.ndarray, out: np.ndarray) -> None:
        """out += M massed + c K diffused"""
        exact = self.exact
        exact.library.apply(exact.data, exact.count, massed, c if self.rate else 0.0, diffused, out)

    def prepare(self, c: float, inverse_scale: np.ndarray | None) -> None:  # noqa: B027
        """Make the preconditioner for this c, which `inverse_scale` multiplies at each node."""
