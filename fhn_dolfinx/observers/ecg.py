"""ecg.csv: the pseudo-ECG φ(p) = −∫ D grad u · grad(1/|x − p|) dx at each electrode p."""

from collections.abc import Sequence

import numpy as np

from ..case.schema import Boundary
from ..errors import InputError, warn
from ..geometry.location import locate
from ..space.coverage import coverage
from ..space.diffusivity import Diffusivity
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from ..storage.tables import row_text
from .leads import Leads
from .tables import TableSampler

_OUTLET_RADII = 3.0  # of a cell: a projection is felt at the boundary from the next cell but one


class Ecg(TableSampler):
    files = ("ecg.csv",)

    def __init__(
        self,
        space: Discretisation,
        tissue: Tissue,
        field: str,
        electrodes: np.ndarray,
        every: float | None,
        boundaries: Sequence[Boundary] = (),
    ) -> None:
        row = list(tissue.equations.fields).index(field)
        super().__init__(space.comm, ("t", "electrode", "potential"), every, [row])
        domain = space.domain
        if not tissue.equations.diffuses(field):
            raise InputError(f"output.electrodes: {field} does not diffuse, so there is no ECG.")
        leads = Leads(space, Diffusivity(tissue, field))
        is_thin, radii = domain.dimension < 3, np.array([leads.radius_near(x) for x in electrodes])
        outlets = [x for x in boundaries if field in {*x.value, *x.flux, *x.robin}]
        at_outlet = _near_outlets(tissue, outlets, electrodes, _OUTLET_RADII * radii * is_thin)
        in_plane = (electrodes == domain.offset)[:, domain.ambient_dimension :].all(axis=1)
        touching = locate(domain, electrodes).inside & in_plane
        if (singular := touching & (at_outlet | (domain.dimension == 1))).any():
            place = "a line" if domain.dimension == 1 else "a surface by a boundary condition"
            warn(
                f"output.electrodes: electrode {singular.argmax()} lies in the tissue, on {place}, "
                "where the integral has no finite value. Move it off by any distance."
            )
        # A projection would spread the current through the boundary over a cell. Across a periodic
        # seam, the distance from the electrode is not continuous.
        is_projected = (radii > 0) & ~at_outlet & (is_thin and not domain.joined_faces)
        self._order = np.argsort(np.argsort(is_projected, kind="stable"))
        self._leads = (
            leads.direct(electrodes[~is_projected]),
            leads.projected(electrodes[is_projected]),
        )

    def potentials(self, u: np.ndarray) -> np.ndarray:
        """Collective."""
        return self._comm.allreduce(np.concatenate([x @ u for x in self._leads]))[self._order]

    def _record(self, t: float, state: np.ndarray) -> None:
        for electrode, potential in enumerate(self.potentials(state[0]).tolist()):
            self._table.add(row_text((t, electrode, potential)))


def _near_outlets(
    tissue: Tissue, outlets: Sequence[Boundary], electrodes: np.ndarray, reaches: np.ndarray
) -> np.ndarray:
    """Whether each is within its reach of a vertex of these parts of the boundary."""
    domain, is_near = tissue.domain, np.zeros(len(electrodes), bool)
    for outlet in outlets if reaches.any() else ():
        facets = coverage(tissue, outlet.where, "outlet")
        vertices = domain.facet_vertices(domain.node_coordinates(), facets.whole | facets.cut)
        for index in np.flatnonzero(reaches):
            distances = np.linalg.norm(vertices - electrodes[index], axis=-1)
            is_near[index] |= (distances < reaches[index]).any()
    return domain.comm.allreduce(is_near.astype(int)) > 0
