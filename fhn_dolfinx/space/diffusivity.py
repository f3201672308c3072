"""A field's diffusion tensor D = across I + (along − across) f fᵀ, for the unit fibre f."""

import numpy as np

from ..errors import InputError
from ..geometry import fibres, shapes
from ..geometry.domain import Cells, inverses
from .tissue import Tissue

_NORMAL = 1e-8  # about the root of the rounding unit


class Diffusivity:
    """Methods take reference points and cells, and give an array of (cells, points, …)."""

    def __init__(self, tissue: Tissue, field: str) -> None:
        self._tissue, self._field, self._domain = tissue, field, tissue.domain
        self._parts = tissue.equations.diffusions_of(field)
        self._formulas = [x for part in self._parts for x in (part.along, part.across)]

    @property
    def uniform(self) -> float | None:
        """γ, if it is one number for the whole domain."""
        first, *others = self._parts
        varies = first.along.expression.free_symbols & self._tissue.varying
        if others or varies or not first.isotropic or self._field in self._tissue.matched:
            return None
        return float(first.along.values(self._tissue.constants, minimum=0))

    @property
    def is_cellwise(self) -> bool:
        """Whether the tensor is constant in each cell."""
        tissue, domain, formulas = self._tissue, self._domain, list(self._formulas)
        if not all(part.isotropic for part in self._parts):
            formulas += tissue.equations.fibres
            nodal = domain.fibres is not None and domain.fibres.shape[1] > 1
            if nodal or not domain.affine:
                return False
        varying = tissue.varying - {s for s, datum in tissue.data.items() if datum.is_cellwise}
        return not any(formula.expression.free_symbols & varying for formula in formulas)

    def along_and_across(self, reference: np.ndarray, cells: Cells) -> list[np.ndarray]:
        tissue, formulas = self._tissue, self._formulas
        values = tissue.sided_values(reference, cells, *formulas)
        regional = [region.diffusion.get(self._field) for region in tissue.equations.regions]
        given = [
            tissue.by_region(
                getattr(self._parts[0], kind),
                [getattr(own, kind, None) for own in regional],
                values,
                cells,
                minimum=0,
            )
            for kind in ("along", "across")
        ]
        if self._field not in tissue.matched:
            return given
        matched = tissue.matched[self._field][cells].T[..., None]
        return [np.where(np.isnan(x), own, x) for x, own in zip(matched, given, strict=True)]

    def parts(self) -> np.ndarray:
        """For every cell, which of `Equations.diffusions_of` holds there. Collective.

        Where a cell has no fibre, and that matters, the index is greater by their number.
        """
        tissue, parts = self._tissue, np.zeros(self._domain.local_cells, int)
        regions = zip(tissue.region_cells, tissue.equations.regions, strict=True)
        for part, mask in enumerate((x for x, own in regions if self._field in own.diffusion), 1):
            parts[mask] = part
        if (needs_fibre := np.array([not part.isotropic for part in self._parts])).any():
            centre = self._domain.centre
            vectors = tissue.tabulate(lambda x: self.tangent_fibres(centre, x)[:, 0], (3,))
            parts += len(self._parts) * (needs_fibre[parts] & ~vectors.any(axis=1))
        return parts

    def tensor(self, reference: np.ndarray, cells: Cells) -> np.ndarray:
        """Always 3 × 3."""
        along, across = (d[..., None, None] for d in self.along_and_across(reference, cells))
        tensor = across * np.eye(3)
        if (along != across).any():
            tensor += (along - across) * fibres.outer(self.tangent_fibres(reference, cells))
        return tensor

    def tangent_fibres(self, reference: np.ndarray, cells: Cells) -> np.ndarray:
        """They are not unit vectors, and are 0 where there is no fibre."""
        tissue, domain, formulas = self._tissue, self._domain, self._tissue.equations.fibres
        vectors = np.zeros((len(domain.cell_numbers[cells]), len(reference), 3))
        if formulas or domain.fibres is None:
            values = tissue.values(tissue.sided(reference, *formulas), cells, *formulas)
            for axis, formula in enumerate(formulas):
                vectors[..., axis] = formula.values(values)
        else:
            tensors = domain.fibres[cells]
            if not np.isfinite(tensors).all():
                raise InputError("mesh.fibres: a fibre is NaN or missing. Use 0 for no fibre.")
            if tensors.shape[1] == 1:
                vectors[:] = fibres.vector_of(tensors)
            else:
                basis = shapes.basis(domain.element, reference)
                vectors[:] = fibres.principal(np.einsum("pn,cnij->cpij", basis, tensors))
        if domain.dimension == 3:
            return vectors
        jacobians = domain.jacobians(reference, cells)
        tangent = (jacobians @ (inverses(jacobians) @ vectors[..., None]))[..., 0]
        lengths = [np.linalg.norm(part, axis=-1, keepdims=True) for part in (tangent, vectors)]
        # A fibre that is normal to the cell leaves only rounding, which has no direction.
        return tangent * (lengths[0] > _NORMAL * lengths[1])
