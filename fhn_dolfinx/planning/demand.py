"""The error that cells of some shape and degree make in a feature."""

import copy

import numpy as np

from .features import Feature
from .resolution import error_at, spacing_for
from .survey import ROUNDING, Survey
from .trial import FINEST_SPACING, Outcome

# A simplex is as good as an interval of this length, over the root mean square of its edges.
# Measured with plane fronts on Delaunay meshes. Other cells are as good as their longest edge.
_SIMPLEX_LENGTH = {"triangle": 1.0, "tetrahedron": 0.88}
_ALIGNED = 1.15  # This allows for a box, whose simplices have their longest edges parallel.
# Outside these errors, a trial shows its own noise or a blocked wave, so the table extrapolates.
_TRIED_ERRORS = 1e-5, 2e-2
# Spacings are rounded to a ladder, so that other units or ranks try the same cells. We choose this
# many rungs to a doubling. A trial's error may pass through 0, so one lies to each side of a rung.
_RUNGS, _OFFSET = 4, 0.4
# Where diffusion varies, tissue is sorted into bands, by doublings of the front's width. We treat a
# band with more than this share of the tissue as a region. The others count by their shares.
_COMMON = 0.03
_SMOOTH = 4.0  # At a fine spacing, a smooth front's error is within this margin of the table's.


class Demand:
    def __init__(self, feature: Feature, survey: Survey, shape: str, *, in_box: bool) -> None:
        self.feature, self._shape, self._survey = feature, shape, survey
        self._metrics = np.linalg.pinv(feature.squared_widths, ROUNDING**2, hermitian=True)
        self._alignment = _ALIGNED if in_box else 1.0
        self._trials: dict[tuple[int, float], Outcome] = {}
        self.keep(feature.squared_widths.any(axis=(1, 2)))

    def keep(self, cells: np.ndarray) -> None:
        """Count these cells of the survey alone."""
        self.cells, self.metric = cells, self._metrics[cells]
        self._weights = self._survey.weights[cells]
        self._kinds = self._kinds_of_tissue(self._survey.groups[cells])

    def within(self, cells: np.ndarray) -> "Demand":
        """In those of its cells. It shares the trials."""
        (part := copy.copy(self)).keep(self.cells & cells)
        return part

    def _kinds_of_tissue(self, groups: np.ndarray) -> np.ndarray:
        """Weights of the cells, in a row for each region and for each common steepness."""
        masks = [groups == group for group in np.unique(groups)]
        steepness = np.sqrt(np.einsum("cii->c", self.metric))
        bands = np.round(np.log2(steepness / steepness.min(initial=np.inf)))
        least = _COMMON * self._weights.sum()
        masks += [bands == b for b in np.unique(bands) if self._weights[bands == b].sum() > least]
        weights = np.reshape(masks, (len(masks), len(groups))) * self._weights
        return weights / weights.sum(axis=1, keepdims=True)

    def lengths(self, edges: np.ndarray) -> np.ndarray:
        """Each cell's length in widths of the feature. `edges` are every cell's, or one cell's."""
        edges = edges[self.cells] if edges.ndim == 3 else edges[None]
        squares = np.abs(((edges @ self.metric) * edges).sum(axis=2))
        if self._shape not in _SIMPLEX_LENGTH:
            return np.sqrt(squares.max(axis=1))
        return _SIMPLEX_LENGTH[self._shape] * self._alignment * np.sqrt(squares.mean(axis=1))

    def tabled_error(self, lengths: np.ndarray, degree: int) -> float:
        """The table's error, averaged over each kind of tissue. The worst kind counts."""
        return float((self._kinds @ error_at(lengths / degree, degree)).max())

    def error_ratio(self, degree: int) -> float:
        """The trials' error over what the steepness suggests. It is small at a mere kink."""
        outcomes = [outcome for (m, _), outcome in self._trials.items() if m == degree][-2:]
        return min(max((x.error / x.apparent for x in outcomes), default=1.0), 1.0)

    def error(self, lengths: np.ndarray, degree: int, *, collocated: bool) -> float:
        """The table's error, put right by trials of the wave itself on cells like these."""
        tabled, trial = self.tabled_error(lengths, degree), self.feature.trial
        if trial is None:
            return tabled
        spacing = spacing_for(tabled, degree)
        least = FINEST_SPACING if trial.has_jump else spacing_for(_TRIED_ERRORS[0], degree)
        tried = np.clip(spacing, max(least, FINEST_SPACING), spacing_for(_TRIED_ERRORS[1], degree))
        rung = round(_RUNGS * np.log2(tried))
        errors = []
        for near in 2 ** (np.array([rung - _OFFSET, rung + _OFFSET]) / _RUNGS):
            if (degree, near) not in self._trials:
                self._trials[degree, near] = trial.error(near, degree, collocated)
            error = self._trials[degree, near].error
            errors.append(float(error_at(spacing_for(error, degree) * spacing / near, degree)))
            if trial.has_jump and error > _SMOOTH * error_at(near, degree):
                errors[-1] = min(error * (spacing / near) ** 2, 1.0)  # A jump has order 2.
        return max(errors)
