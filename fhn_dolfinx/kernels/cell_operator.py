"""M and K applied cell by cell, without a matrix."""

import itertools
import math

import basix
import numpy as np

from ..space.window import Window
from .batches import Batches, Kernel
from .compiler import addresses, c_function, kernel_source
from .operators import Operator, rough_source
from .vectors import aligned_zeros

_RUNGS = 1  # to a doubling of c: one set of factors serves each
_MASS_ALONE = 2**-12  # c × rate, below which K does not count in them


class CellOperator(Operator):
    def _kernels(
        self, metric: np.ndarray, mean_metric: np.ndarray, measure: np.ndarray
    ) -> tuple[Kernel, Kernel, np.ndarray]:
        batches, rough = self._batches, self._rough_batches
        space, domain = batches.space, batches.space.domain
        uniform = metric.shape[1] == 1
        gradients = _gradient_table(batches, uniform)
        count = len(space.rule.weights) if batches.tensor else len(gradients) // domain.dimension
        sizes = {"UNIFORM": uniform, "GRADIENTS": count}
        tables = {
            "mass": reference_mass(batches),
            "to_gradients": gradients.T,
            "from_gradients": gradients,
        }
        arrays = {"metric": batches.batched(metric), **tables}
        exact = batches.kernel(sizes, arrays, kernel_source("operator.c"))

        rate = self.rate or 1
        means = np.column_stack([mean_metric / (rate * measure[:, None]), measure / self.unit])
        tables |= {
            "metric": rough.batched(metric / (self.unit * rate)),
            "mean": rough.batched(means),
        }
        file, own_tables, weights = self._preconditioner(mean_metric, measure)
        return (
            exact,
            rough.kernel(sizes, tables | own_tables, rough_source("operator.c", file)),
            weights,
        )

    def _preconditioner(
        self, mean_metric: np.ndarray, measure: np.ndarray
    ) -> tuple[str, dict[str, np.ndarray], np.ndarray]:
        """Its text, its arrays and the nodes' weights."""
        space = self._batches.space
        rows, columns = np.triu_indices(space.domain.dimension)
        traces = np.maximum(mean_metric[:, rows == columns].sum(axis=1, keepdims=True), 1e-300)
        total = space.comm.allreduce((mean_metric / traces).sum(axis=0))
        # Rounded, so that every number of ranks finds the same modes.
        modes, spectrum = _modes(self._batches, (total / space.domain.global_cells + 1e-7).round(3))
        tables = {"to_modes": modes, "from_modes": modes.T, "spectrum": spectrum}
        return "modes.c", tables, self.unit / space.summed(measure[:, None])

    def _restricted_kernels(self, window: Window) -> tuple[Kernel, Kernel]:
        return (
            self._batches.restricted(self.exact, ["metric"], window),
            self._rough_batches.restricted(self.rough, ["metric", "mean"], window),
        )


class FactorisingOperator(CellOperator):
    """On small simplices, the preconditioner keeps the factors of each cell's own matrix.

    They depend on nothing but the solve at hand, so that a restart goes on exactly.
    """

    def _preconditioner(
        self, mean_metric: np.ndarray, measure: np.ndarray
    ) -> tuple[str, dict[str, np.ndarray], np.ndarray]:
        batches = self._batches
        pairs = np.tril_indices(len(batches.order))
        unit_cell = np.column_stack(
            [stiffness_by_entry(batches)[pairs], reference_mass(batches)[pairs]]
        )
        tables = {"unit_cell": unit_cell, "factors": self._room(self._rough_batches.count)}
        return "factors.c", tables, np.ones(batches.space.size)

    def _room(self, batches: int) -> np.ndarray:
        """A last entry notes the rung of c that they are for, or 0."""
        words = (math.comb(len(self._batches.order) + 1, 2) + 1) // 2
        return aligned_zeros((batches * words * self._rough_batches.lanes + 1,), np.float32)

    def _restricted_kernels(self, window: Window) -> tuple[Kernel, Kernel]:
        exact, rough = super()._restricted_kernels(window)
        return exact, rough.with_arrays({"factors": self._room(rough.count)}, rough.count)

    def prepare(
        self, c: float, *, is_fresh: bool = False, relief: np.ndarray | None = None
    ) -> None:
        rough, factors = self.rough, self.rough.arrays["factors"]
        rung = 2 ** (round(_RUNGS * math.log2(max(c * self.rate, _MASS_ALONE))) / _RUNGS)
        if is_fresh or factors[-1] != np.float32(rung):
            sums = np.zeros(self.extent.size, np.float32)
            prepare, arrays = (
                c_function(rough.library, "prepare", "plldpp"),
                addresses(relief, sums),
            )
            prepare(rough.data, rough.count, False, rung, *arrays)
            self.extent.halo.combine(sums)
            prepare(rough.data, rough.count, True, rung, *arrays)
            factors[-1] = 0 if is_fresh else rung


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
