"""M and K of one field, as compiled code: what every way to apply them has in common."""

import abc
import copy
import math
from functools import cached_property
from typing import Self

import numpy as np

from ..geometry.domain import inverses, measures
from ..space.diffusivity import Diffusivity
from ..space.tissue import Tissue
from ..space.window import Extent, Window
from .batches import Batches, Kernel
from .compiler import addresses, c_function, kernel_source

_ROUGHNESS = 1e-6  # generous, for a solve with M alone. It grows with the condition of M + cK


def rough_source(*files: str) -> str:
    """Of the kernel in single precision, given the files with `apply` and `precondition`."""
    return kernel_source("bits.h", *files, "rough.c", "krylov.c")


class Operator(abc.ABC):
    """Acts with this rank's cells on vectors with ghosts, without the terms on facets.

    `apply` is exact. `rough` is the same in single precision, for a Krylov solver: there M is in
    units of `unit`, and K in those of `unit` × `rate`.
    """

    def __init__(
        self, batches: Batches, rough: Batches, tissue: Tissue, field: str, fixed: np.ndarray
    ) -> None:
        space, domain = batches.space, tissue.domain
        self._batches, self._rough_batches = batches, rough
        self.extent: Extent = space
        #: About the mean size of a cell, and so of the entries of M.
        self.unit = rough.unit
        uniform = domain.affine and Diffusivity(tissue, field).is_cellwise
        metric = _metric(tissue, field, domain.centre if uniform else space.rule.points)
        metric = metric[: domain.owned_cells]

        def mean(values: np.ndarray) -> np.ndarray:
            weights = space.rule.weights / space.rule.weights.sum()
            return values[:, 0] if values.shape[1] == 1 else np.tensordot(values, weights, (1, 0))

        measure, mean_metric = mean(batches.measure), mean(metric)
        rows, columns = np.triu_indices(domain.dimension)
        rates = mean_metric[:, rows == columns].sum(axis=1) / measure
        #: The mean of γ/h² over cells and summed over axes: how fast diffusion crosses a cell.
        self.rate: float = space.comm.allreduce(float(rates.sum())) / domain.global_cells
        #: Each cell's own, over that mean.
        self.relative_rates = (rates / (self.rate or 1)).astype(np.float32)

        self.exact, self.rough, weights = self._kernels(metric, mean_metric, measure)
        #: The preconditioner's factor for each node, on either side. It is 0 where one is fixed.
        self.weights = weights.astype(np.float32)
        self.weights[fixed] = 0
        self._apply = c_function(self.exact.library, "apply", "plpdpp")
        self._act = c_function(self.rough.library, "act", "pllddppppp")

    @abc.abstractmethod
    def _kernels(
        self, metric: np.ndarray, mean_metric: np.ndarray, measure: np.ndarray
    ) -> tuple[Kernel, Kernel, np.ndarray]:
        """The exact one, the rough one, and the weights."""

    @abc.abstractmethod
    def _restricted_kernels(self, window: Window) -> tuple[Kernel, Kernel]: ...

    def restricted(self, window: Window) -> Self:
        """The rows of the window's inner nodes stay as they are, and its rim is fixed."""
        other = self.holding(window.rim, window.nodes)
        other.exact, other.rough = self._restricted_kernels(window)
        other.extent = window
        return other

    def holding(self, fixed: np.ndarray, nodes: np.ndarray | slice = slice(None)) -> Self:
        """With further fixed nodes."""
        other = copy.copy(self)
        vars(other).pop("_work", None)
        other.weights = self.weights[nodes].copy()
        other.weights[fixed] = 0
        return other

    @cached_property
    def _work(self) -> np.ndarray:
        return np.empty(3 * len(self.weights), np.float32)

    def apply(self, massed: np.ndarray, c: float, diffused: np.ndarray, out: np.ndarray) -> None:
        """out += M massed + c K diffused"""
        self._apply(
            self.exact.data,
            self.exact.count,
            massed.ctypes.data,
            c if self.rate else 0.0,
            diffused.ctypes.data,
            out.ctypes.data,
        )

    def apply_roughly(
        self, c: float, x: np.ndarray, out: np.ndarray, damping: np.ndarray | None = None
    ) -> None:
        """out = (M damping + cK) x: see `longest_rough`."""
        arrays = addresses(None, damping, x, out, self._work)
        self._act(self.rough.data, self.rough.count, len(x), self.unit, c * self.rate, *arrays)

    def longest_rough(self, tolerance: float) -> float:
        """The c up to which single precision changes a solution by less than this share of it."""
        spare = tolerance / _ROUGHNESS - 1
        if spare <= 0:
            return 0.0
        return spare / (self.rate * self._batches.space.degree**4) if self.rate else math.inf

    def prepare(  # noqa: B027
        self, c: float, *, is_fresh: bool = False, relief: np.ndarray | None = None
    ) -> None:
        """The preconditioner, for this c. If it `is_fresh`, for c × `relief` at each node too."""

    def precondition(self, c: float, residual: np.ndarray, out: np.ndarray) -> None:
        """out = nearly (M + cK)⁻¹ residual, on the nodes that are not fixed."""
        self.prepare(c)
        arrays = addresses(self.weights, None, residual, out, self._work)
        self._act(
            self.rough.data, self.rough.count, len(out), 1 / self.unit, c * self.rate, *arrays
        )


def _metric(tissue: Tissue, field: str, points: np.ndarray) -> np.ndarray:
    """The upper triangle of |J| J⁺ D J⁺ᵀ: (cells, points, entries)."""
    rows, columns = np.triu_indices(tissue.domain.dimension)
    gamma = Diffusivity(tissue, field).uniform

    def entries(cells: slice) -> np.ndarray:
        jacobians = tissue.domain.jacobians(points, cells)
        inverse = inverses(jacobians)
        left = (
            inverse @ Diffusivity(tissue, field).tensor(points, cells)
            if gamma is None
            else gamma * inverse
        )
        return (
            measures(jacobians)[..., None] * (left @ inverse.swapaxes(-1, -2))[..., rows, columns]
        )

    return tissue.tabulate(entries, (len(points), len(rows)))
