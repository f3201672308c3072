"""ecg.csv: the pseudo-ECG φ(p) = −∫ D grad u · grad(1/|x − p|) dx at each electrode p."""

import numpy as np

from ..errors import InputError, warn
from ..geometry import shapes
from ..geometry.domain import inverses, measures
from ..geometry.location import locate
from ..parallel import collectively
from ..space.collocation import gauss
from ..space.diffusivity import Diffusivity
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from ..storage.tables import row_text
from .tables import TableSampler


class Ecg(TableSampler):
    files = ("ecg.csv",)

    def __init__(
        self,
        space: Discretisation,
        tissue: Tissue,
        field: str,
        electrodes: np.ndarray,
        every: float | None,
    ) -> None:
        row = list(tissue.equations.fields).index(field)
        super().__init__(space.comm, ("t", "electrode", "potential"), every, [row])
        domain = space.domain
        if not tissue.equations.diffuses(field):
            raise InputError(f"output.electrodes: {field} does not diffuse, so there is no ECG.")
        in_plane = (electrodes == domain.offset)[:, domain.ambient_dimension :].all(axis=1)
        if (touching := locate(domain, electrodes).inside & in_plane).any():
            warn(
                f"output.electrodes: electrode {touching.argmax()} lies in the tissue, where the "
                "integral is singular and its value inaccurate. Move it a cell's size away."
            )
        self._leads = np.zeros((len(electrodes), space.size))
        rule = gauss(domain.shape, 2 * space.degree + 4)
        gradients = shapes.basis_gradients(space.element, rule.points)
        with collectively(space.comm):
            for cells in domain.chunks(len(rule.weights)):
                jacobians = domain.jacobians(domain.centre if domain.affine else rule.points, cells)
                varies = not Diffusivity(tissue, field).is_cellwise
                diffusion = Diffusivity(tissue, field).tensor(
                    rule.points if varies else domain.centre, cells
                )
                pull = inverses(jacobians) @ diffusion * measures(jacobians)[..., None, None]
                points = domain.points(rule.points, cells)
                for lead, electrode in zip(self._leads, electrodes, strict=True):
                    away = points - electrode
                    distance = np.maximum(np.linalg.norm(away, axis=-1), 1e-50)
                    away *= (rule.weights / distance**3)[..., None]
                    current = np.einsum("cqax,cqx->cqa", pull, away)
                    parts = np.tensordot(current, gradients, ([2, 1], [0, 1]))
                    np.add.at(lead, space.dofs[cells].ravel(), parts.ravel())

    def _record(self, t: float, state: np.ndarray) -> None:
        potentials = self._comm.allreduce(self._leads @ state[0])
        for electrode, potential in enumerate(potentials.tolist()):
            self._table.add(row_text((t, electrode, potential)))
