"""What the planner has chosen and what it expects, for `check`, the record and the warnings."""

from typing import Any

import numpy as np

from ..case.schema import Case, gives
from .demand import Demand
from .resolution import HOPELESS, RISE, remedy, spacing_for

_TOLERATED = 1e-2  # without a word, on a mesh and a degree of the user's and with no accuracy given
_ROUNDING = 1e-12  # no smaller error is promised
_WRONG_UNITS = 0.1  # nodes across a front: so few mean that the mesh is in other units


class Plan:
    def __init__(self, case: Case, chosen: list[str], degree: int) -> None:
        self.chosen, self.accuracy, self._degree = chosen, case.accuracy, degree
        asked = gives(case, "accuracy") or "mesh.cells" in chosen or "space.degree" in chosen
        #: The error in space beyond which the user is warned.
        self.limit = 2 * case.accuracy if asked else _TOLERATED
        self._refined = case.mesh.refine
        # An open box would answer a higher degree with larger cells.
        self._keeps_degree = "mesh.cells" in chosen or case.space.quadrature_degree is not None
        self.front: dict[str, Any] | None = None
        self.expected_error: dict[str, Any] = {}
        self.speeds: list[dict[str, Any]] = []  # what was matched: see `Matching`
        self.error_ratio = 1.0  # see `Demand`
        self.warnings: list[str] = []
        self.is_too_coarse = False  # for the front
        self.may_have_waves = self.is_uniform = True
        #: Whether a formula gives the tissue edges or thin features, whose error is not predicted.
        self.has_edges = False
        self.starts_at_rest = True  # It is false for a cell model that is depolarising by itself.
        self.upstroke_rate = 0.0  # see `Firing`; 0 if nothing fires

    def as_dict(self) -> dict[str, Any]:
        return {"chosen": self.chosen, "front": self.front, "expected_error": self.expected_error}

    def remedy(self, spacing: float) -> str:
        """For nodes that lie this many widths of a front apart."""
        arguments = spacing, self._degree, self.accuracy, self._refined
        return remedy(*arguments, keep_degree=self._keeps_degree)

    def expect(self, front: Demand, edges: np.ndarray, error: float, in_time: float | None) -> None:
        """Of the front that the mesh serves worst."""
        field, wave = front.feature.field, front.feature.wave
        assert wave is not None
        nodes = RISE * self._degree / float(np.median(front.lengths(edges)))
        self.front = {
            "field": field,
            "speed": wave.speed,
            "rise_length": RISE * wave.width,
            "nodes_across": nodes,
        }
        self.expected_error = {"space": max(error, _ROUNDING), "time": in_time}
        self.error_ratio = front.error_ratio(self._degree)
        self.is_too_coarse = error > self.limit
        if self.is_too_coarse:
            self.warnings.append(
                f"the mesh is too coarse for the front of {field}: {nodes:.2g} nodes of degree "
                f"{self._degree} lie across it. {self._consequence(error, nodes)}"
            )

    def _consequence(self, error: float, nodes: float) -> str:
        spacing = spacing_for(error, self._degree)
        effect = f"Expect an error of {error:.0e} in its speed, where accuracy = {self.accuracy:g}."
        if error > HOPELESS:
            spacing = max(spacing, RISE / nodes)
            effect = "Waves will have the wrong speed, or stall."
        if nodes < _WRONG_UNITS:
            return (
                f"{effect} Check the units: for a mesh in micrometres and a diffusion in mm²/ms, "
                f"set mesh.scale = 1e-3. Otherwise, {self.remedy(spacing)}."
            )
        costly = " That takes more memory or time than the solver spends unasked."
        return f"{effect} To resolve it, {self.remedy(spacing)}." + costly * (
            "mesh.cells" in self.chosen
        )
