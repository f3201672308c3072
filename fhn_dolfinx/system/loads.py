"""The vectors of the terms that the matrix does not hold: F(w, t) and S(t)."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from ..terms.term import Load, Term, Treatment


class Loads:
    """Contributions are left in the ghosts. All methods are collective."""

    def __init__(
        self, terms: Sequence[Term], load_of: Callable[[Term], Load], shape: tuple[int, int]
    ) -> None:
        self._terms, self._shape = terms, shape
        kinds = Treatment.EXPLICIT, Treatment.NEWTON
        loads = [(term, load_of(term)) for term in terms if term.treatment in kinds]
        self._reactions = [pair for pair in loads if pair[0].uses_fields]
        sources = [pair for pair in loads if not pair[0].uses_fields]
        self._unsteady = [pair for pair in sources if pair[0].uses_time]
        self._steady = [pair for pair in sources if not pair[0].uses_time]
        self._steady_rows: dict[int, np.ndarray] | None = None
        self.uses_fields = bool(self._reactions)
        #: Whether they change only when a stimulus is switched.
        self.are_steady = not (self._reactions or self._unsteady)
        self.is_stimulating = False

    def switch(self, active: Sequence[bool]) -> None:
        """These stimuli are on from now."""
        self.is_stimulating, self._steady_rows = any(active), None
        for term in self._terms:
            term.switch(active)

    def add_reactions(self, out: np.ndarray, scale: float, t: float, state: np.ndarray) -> None:
        """Add the loads of the terms that depend on the fields."""
        _add(self._reactions, out, scale, t, state)

    def add_sources(self, out: np.ndarray, scale: float, t: float) -> None:
        """Add the loads of the terms that do not depend on the fields."""
        _add(self._unsteady, out, scale, t, None)
        for row, values in self._steady_sum().items():
            out[row] += scale * values

    def _steady_sum(self) -> dict[int, np.ndarray]:
        if self._steady_rows is None:
            _add(self._steady, total := np.zeros(self._shape), 1.0, 0.0, None)
            terms = [term for term, _ in self._steady if term.is_on]
            rows = {term.context.rows[field] for term in terms for field in term.fields}
            self._steady_rows = {row: total[row].copy() for row in rows}
        return self._steady_rows

    def restricted(self, nodes: np.ndarray) -> "Loads":
        """On these nodes alone, until the next switch. They must be steady."""
        other = copy.copy(self)
        rows = {row: values[nodes] for row, values in self._steady_sum().items()}
        other._steady_rows = rows  # noqa: SLF001
        return other


def _add(
    loads: Sequence[tuple[Term, Load]],
    out: np.ndarray,
    scale: float,
    t: float,
    state: np.ndarray | None,
) -> None:
    for term, load in loads:
        if term.is_on:
            load.add(out, scale, t, state)
            term.add_missed(out, scale, t)
