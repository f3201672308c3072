"""M and K applied cell by cell, without a matrix."""

import itertools

import basix
import numpy as np

from ..space.window import Window
from .batches import Batches, Kernel
from .compiler import kernel_source
from .operators import Operator, rough_source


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

        rows, columns = np.triu_indices(domain.dimension)
        traces = np.maximum(mean_metric[:, rows == columns].sum(axis=1, keepdims=True), 1e-300)
        typical = space.comm.allreduce((mean_metric / traces).sum(axis=0)) / domain.global_cells
        # Rounded, so that every number of ranks finds the same modes.
        modes, spectrum = _modes(batches, (typical + 1e-7).round(3))
        rate = self.rate or 1
        means = np.column_stack([mean_metric / (rate * measure[:, None]), measure / self.unit])
        tables |= {
            "metric": rough.batched(metric / (self.unit * rate)),
            "mean": rough.batched(means),
            "to_modes": modes,
            "from_modes": modes.T,
            "spectrum": spectrum,
        }
        single = rough.kernel(sizes, tables, rough_source("operator.c", "modes.c"))
        return exact, single, self.unit / space.summed(measure[:, None])

    def _restricted_kernels(self, window: Window) -> tuple[Kernel, Kernel]:
        return (
            self._batches.restricted(self._exact, ["metric"], window),
            self._rough_batches.restricted(self.rough, ["metric", "mean"], window),
        )


def reference_mass(batches: Batches) -> np.ndarray:
    return batches.values.T @ (batches.axis_rule.weights[:, None] * batches.values)


def reference_stiffness(batches: Batches) -> np.ndarray:
    """For each pair of axes: (axes, axes, nodes, nodes)."""
    gradients, weights = batches.gradients, batches.axis_rule.weights
    return np.einsum("aqi,q,bqj->abij", gradients, weights, gradients, optimize=True)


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
