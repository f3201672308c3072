"""M and K of one field, applied cell by cell without a matrix."""

import itertools

import basix
import numpy as np

from ..geometry.domain import inverses, measures
from ..space.tissue import Tissue
from .batches import Batches
from .compiler import addresses, c_function, kernel_source


class CellOperator:
    """Acts with this rank's cells on vectors with ghosts.

    `apply` is exact. `rough` holds the same cells in single precision, for a Krylov solver.
    """

    def __init__(
        self, batches: Batches, rough: Batches, tissue: Tissue, field: str, fixed: np.ndarray
    ) -> None:
        space, domain = batches.space, tissue.domain
        self._batches, self._rough_batches = batches, rough
        #: About the mean size of a cell, and so of the entries of M.
        self.unit = rough.unit
        uniform = domain.affine and tissue.diffusion_is_cellwise(field)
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

        gradients = _gradient_table(batches, uniform)
        count = len(space.rule.weights) if batches.tensor else len(gradients) // domain.dimension
        sizes = {"UNIFORM": uniform, "GRADIENTS": count}
        tables = {
            "mass": _reference_mass(batches),
            "to_gradients": gradients.T,
            "from_gradients": gradients,
        }
        self._exact = batches.kernel(
            "operator.c", sizes, {"metric": batches.batched(metric), **tables}
        )
        self._apply = c_function(self._exact.library, "apply", "plpdpp")

        inverse_total = 1 / space.summed(measure[:, None])
        inverse_total[fixed] = 0
        share = measure[:, None] * inverse_total[space.dofs[: len(measure), batches.order]]
        traces = np.maximum(rates * measure, 1e-300)[:, None]
        typical = space.comm.allreduce((mean_metric / traces).sum(axis=0)) / domain.global_cells
        # Rounded, so that every number of ranks finds the same modes.
        modes, spectrum = _modes(batches, (typical + 1e-7).round(3))
        unit = rough.unit * (self.rate or 1)
        means = np.column_stack([mean_metric / unit, measure / rough.unit])
        tables |= {
            "metric": rough.batched(metric / unit),
            "mean": rough.batched(means, padding=None),
            "share": rough.batched(share),
            "to_modes": modes,
            "from_modes": modes.T,
            "spectrum": spectrum,
        }
        self._rough = rough.kernel("rough.c", sizes, tables, kernel_source("bits.h", "operator.c"))
        self._act = c_function(self._rough.library, "act", "plllddpppp")
        self._work = np.empty(3 * space.size, np.float32)

    def apply(self, massed: np.ndarray, c: float, diffused: np.ndarray, out: np.ndarray) -> None:
        """out += M massed + c K diffused, without the terms on facets."""
        self._apply(
            self._exact.data,
            self._batches.count,
            massed.ctypes.data,
            c if self.rate else 0.0,
            diffused.ctypes.data,
            out.ctypes.data,
        )

    def apply_roughly(
        self, c: float, x: np.ndarray, out: np.ndarray, damping: np.ndarray | None = None
    ) -> None:
        """out = (M damping + cK) x, to within `roughness(c)`."""
        self._act_roughly(False, c, x, out, damping)

    def roughness(self, c: float) -> float:
        """A generous estimate of what single precision does to a solution, relative to it."""
        return 1e-6 * (1 + c * self.rate * self._batches.space.degree**4)

    def precondition(self, c: float, residual: np.ndarray, out: np.ndarray) -> None:
        """out = nearly (M + cK)⁻¹ residual, on the nodes that are not fixed."""
        self._act_roughly(True, c, residual, out, None)

    def _act_roughly(
        self, inverse: bool, c: float, x: np.ndarray, out: np.ndarray, damping: np.ndarray | None
    ) -> None:
        batches = self._rough_batches
        factor = 1 / batches.unit if inverse else batches.unit
        arrays = addresses(damping, x, out, self._work)
        self._act(self._rough.data, batches.count, len(x), inverse, factor, c * self.rate, *arrays)


def _metric(tissue: Tissue, field: str, points: np.ndarray) -> np.ndarray:
    """The upper triangle of |J| J⁺ D J⁺ᵀ: (cells, points, entries)."""
    rows, columns = np.triu_indices(tissue.domain.dimension)
    gamma = tissue.uniform_diffusion(field)

    def entries(cells: slice) -> np.ndarray:
        jacobians = tissue.domain.jacobians(points, cells)
        inverse = inverses(jacobians)
        left = (
            inverse @ tissue.diffusion(field, points, cells) if gamma is None else gamma * inverse
        )
        return (
            measures(jacobians)[..., None] * (left @ inverse.swapaxes(-1, -2))[..., rows, columns]
        )

    return tissue.tabulate(entries, (len(points), len(rows)))


def _reference_mass(batches: Batches) -> np.ndarray:
    return batches.values.T @ (batches.axis_rule.weights[:, None] * batches.values)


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
    stiffness = np.einsum(
        "aqi,q,bqj->abij", gradients, batches.axis_rule.weights, gradients, optimize=True
    )
    metric = np.eye(len(gradients))
    if typical.any() and not batches.tensor:
        metric[np.triu_indices(dimension)] = typical
        metric = metric + metric.T - np.diag(metric.diagonal())
    root = np.linalg.inv(np.linalg.cholesky(_reference_mass(batches)))
    modes = root.T @ np.linalg.eigh(root @ np.tensordot(metric, stiffness) @ root.T)[1]
    energies = (modes * (stiffness @ modes)).sum(axis=2)
    rows, columns = np.triu_indices(dimension)
    if not batches.tensor:
        return modes, (energies[rows, columns] * np.where(rows == columns, 1, 2)[:, None]).T
    along_axes = np.array(list(itertools.product(energies[0, 0], repeat=dimension)))
    return modes, along_axes[:, rows] * (rows == columns)
