"""A field's diffusion on the reference cell: the metric |J| J⁺ D J⁺ᵀ."""

import numpy as np

from ..geometry.domain import inverses, measures
from .diffusivity import Diffusivity
from .discretisation import Discretisation
from .tissue import Tissue


class Metric:
    """Arrays run over the owned cells, and hold a metric by its upper triangle. Collective."""

    def __init__(self, space: Discretisation, tissue: Tissue, field: str | None) -> None:
        """Without a field, nothing diffuses."""
        domain = space.domain
        rows, columns = np.triu_indices(domain.dimension)
        #: (cells, points, entries), with a single point if it is constant in each cell.
        self.entries = np.zeros((domain.owned_cells, 1, len(rows)))
        if field is not None:
            diffusivity = Diffusivity(tissue, field)
            is_constant = domain.affine and diffusivity.is_cellwise
            points = domain.centre if is_constant else space.rule.points
            self.entries = _entries(tissue, diffusivity, points)[: domain.owned_cells]

        def mean(values: np.ndarray) -> np.ndarray:
            weights = space.rule.weights / space.rule.weights.sum()
            return values[:, 0] if values.shape[1] == 1 else np.tensordot(values, weights, (1, 0))

        #: The means of |J| and of the entries in each cell.
        self.measure, self.mean = mean(space.measures), mean(self.entries)
        #: How fast diffusion crosses each cell: γ/h², summed over the axes. And its mean.
        self.rates = self.mean[:, rows == columns].sum(axis=1) / self.measure
        self.rate: float = space.comm.allreduce(float(self.rates.sum())) / domain.global_cells


def _entries(tissue: Tissue, diffusivity: Diffusivity, points: np.ndarray) -> np.ndarray:
    rows, columns = np.triu_indices(tissue.domain.dimension)
    gamma = diffusivity.uniform

    def entries(cells: slice) -> np.ndarray:
        jacobians = tissue.domain.jacobians(points, cells)
        inverse = inverses(jacobians)
        left = inverse @ diffusivity.tensor(points, cells) if gamma is None else gamma * inverse
        metric = left @ inverse.swapaxes(-1, -2)
        return measures(jacobians)[..., None] * metric[..., rows, columns]

    return tissue.tabulate(entries, (len(points), len(rows)))
