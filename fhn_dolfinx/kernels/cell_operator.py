"""M and K applied cell by cell, without a matrix."""

import itertools
import math

import basix
import numpy as np

from ..space.metric import Metric
from ..space.window import Window
from .alignment import aligned_zeros
from .batches import Batches, Kernel
from .binding import kernel_source
from .operators import Operator

_MASS_ALONE = 2**-12  # c × rate, below which K is lost in the three digits of a cell's factors
_DIGITS = 3  # of the typical metric. Rounded, it gives the same modes on any number of ranks


class CellOperator(Operator):
    """The preconditioner solves in each cell, in the eigenbasis of a typical one: `c/modes.c`."""

    def _kernels(self, metric: Metric) -> tuple[Kernel, Kernel, np.ndarray]:
        batches, single, space = self._batches, self._batches.single, self._batches.space
        uniform = metric.entries.shape[1] == 1
        gradients = _gradient_table(batches, uniform)
        count = len(gradients) // space.domain.dimension
        sizes = {
            "UNIFORM": uniform,
            "GRADIENTS": len(space.rule.weights) if batches.tensor else count,
        }
        tables = {
            "mass": reference_mass(batches),
            "to_gradients": gradients.T,
            "from_gradients": gradients,
        }
        arrays = {"metric": batches.batched(metric.entries), **tables}
        exact = batches.kernel(sizes, arrays, kernel_source("operator.c", "exact.c"))

        rate, measure = self.rate or 1, metric.measure[:, None]
        tables["metric"] = single.batched(metric.entries / (self.unit * rate))
        tables["mean"] = single.batched(np.c_[metric.mean / (rate * measure), measure / self.unit])
        file, own_tables, weights = self._preconditioner(metric)
        source = kernel_source("operator.c", file, "krylov.c")
        return exact, single.kernel(sizes, tables | own_tables, source), weights

    def _preconditioner(self, metric: Metric) -> tuple[str, dict[str, np.ndarray], np.ndarray]:
        """Its text, its arrays and the nodes' weights."""
        space = self._batches.space
        traces = (metric.rates * metric.measure)[:, None]
        total = space.comm.allreduce((metric.mean / np.where(traces > 0, traces, 1)).sum(axis=0))
        typical = (total / space.domain.global_cells).astype(np.float32).round(_DIGITS)
        modes, spectrum = _modes(self._batches, typical)
        tables = {"to_modes": modes, "from_modes": modes.T, "spectrum": spectrum}
        return "modes.c", tables, self.unit / space.summed(metric.measure[:, None])

    def _restricted_kernels(self, window: Window) -> tuple[Kernel, Kernel]:
        return (
            self._batches.restricted(self.exact, ["metric"], window),
            self._batches.single.restricted(self.single, ["metric", "mean"], window),
        )


class FactorisingOperator(CellOperator):
    """On small simplices, the preconditioner keeps the factors of each cell's own matrix.

    They are made for the power of two that is nearest to c, and so depend on nothing but the solve
    at hand: a restart goes on exactly.
    """

    def _preconditioner(self, metric: Metric) -> tuple[str, dict[str, np.ndarray], np.ndarray]:
        batches = self._batches
        pairs = np.tril_indices(len(batches.order))
        unit_cell = np.c_[stiffness_by_entry(batches)[pairs], reference_mass(batches)[pairs]]
        tables = {"unit_cell": unit_cell, "factors": self._empty_factors(batches.single.count)}
        return "factors.c", tables, np.ones(batches.space.size)

    def _empty_factors(self, batches: int) -> np.ndarray:
        """A last entry notes the c that they are for, or 0."""
        words = (math.comb(len(self._batches.order) + 1, 2) + 1) // 2
        return aligned_zeros((batches * words * self._batches.single.lanes + 1,), np.float32)

    def _restricted_kernels(self, window: Window) -> tuple[Kernel, Kernel]:
        exact, single = super()._restricted_kernels(window)
        factors = {"factors": self._empty_factors(single.count)}
        return exact, single.with_arrays(factors, single.count)

    def prepare(self, c: float, inverse_scale: np.ndarray | None) -> None:
        single, factors = self.single, self.single.arrays["factors"]
        c = 2.0 ** round(math.log2(max(c * self.rate, _MASS_ALONE)))
        if inverse_scale is not None or factors[-1] != np.float32(c):
            sums = np.zeros(self.extent.size, np.float32)
            single.library.prepare(single.data, single.count, False, c, inverse_scale, sums)
            self.extent.halo.combine(sums)
            single.library.prepare(single.data, single.count, True, c, inverse_scale, sums)
            factors[-1] = c if inverse_scale is None else 0


def reference_mass(batches: Batches) -> np.ndarray:
    return batches.values.T @ (batches.axis_rule.weights[:, None] * batches.values)


def reference_stiffness(batches: Batches) -> np.ndarray:
    """For each pair of axes: (axes, axes, nodes, nodes)."""
    gradients, weights = batches.gradients, batches.axis_rule.weights
    return np.einsum("aqi,q,bqj->abij", gradients, weights, gradients, optimize=True)


def stiffness_by_entry(batches: Batches) -> np.ndarray:
    """Of a simplex, for each entry in the metric's upper triangle: (nodes, nodes, entries)."""
    by_axes = reference_stiffness(batches)
    pairs = zip(*np.triu_indices(len(by_axes)), strict=True)
    return np.stack([by_axes[a, b] + (a != b) * by_axes[b, a] for a, b in pairs], axis=-1).copy()


def _gradient_table(batches: Batches, uniform: bool) -> np.ndarray:
    rule, space = batches.axis_rule, batches.space
    if batches.tensor:  # from values at an axis's points to derivatives at them
        return batches.gradients[0] @ np.linalg.pinv(batches.values)
    if not uniform:
        return np.concatenate(np.sqrt(rule.weights)[:, None] * batches.gradients)
    # A gradient has one degree less, and so far fewer coefficients than there are points.
    orthonormal = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, space.element.cell_type, space.degree - 1, rule.points
    )
    return np.concatenate((orthonormal * rule.weights) @ batches.gradients)


def _modes(batches: Batches, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The M-orthonormal eigenvectors of K on a typical cell, and their parts in a metric."""
    dimension, gradients = batches.space.domain.dimension, batches.gradients
    stiffness = reference_stiffness(batches)
    metric = np.eye(len(gradients))
    if typical.any() and not batches.tensor:
        metric[np.triu_indices(dimension)] = typical
        metric = metric + metric.T - np.diag(metric.diagonal())
    root = np.linalg.inv(np.linalg.cholesky(reference_mass(batches)))
    modes = root.T @ np.linalg.eigh(root @ np.tensordot(metric, stiffness) @ root.T)[1]
    energies = (modes * (stiffness @ modes)).sum(axis=2)
    rows, columns = np.triu_indices(dimension)
    if not batches.tensor:
        return modes, (energies[rows, columns] * np.where(rows == columns, 1, 2)[:, None]).T
    along_axes = np.array(list(itertools.product(energies[0, 0], repeat=dimension)))
    return modes, along_axes[:, rows] * (rows == columns)
