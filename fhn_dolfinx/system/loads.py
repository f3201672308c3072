"""The vectors of the terms that the matrix does not hold: F(w, t) and S(t)."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from ..kernels.loads import CompiledLoad
from ..space.window import Window
from ..terms.term import Load, Term, Treatment

type Pairs = Sequence[tuple[Term, Load]]


class Loads:
    """Contributions are left in the ghosts. All methods are collective."""

    def __init__(
        self, terms: Sequence[Term], load_of: Callable[[Term], Load], shape: tuple[int, int]
    ) -> None:
        self._terms, self._shape = terms, shape
        kinds = Treatment.EXPLICIT, Treatment.NEWTON
        loads = [(term, load_of(term)) for term in terms if term.treatment in kinds]
        self._reactions: Pairs = [pair for pair in loads if pair[0].uses_fields]
        sources = [pair for pair in loads if not pair[0].uses_fields]
        self._unsteady: Pairs = [pair for pair in sources if pair[0].uses_time]
        self._steady = [pair for pair in sources if not pair[0].uses_time]
        self._steady_rows: dict[int, np.ndarray] | None = None
        self.uses_fields = bool(self._reactions)
        #: Whether a window can have them. A form of the fields would need them on all nodes.
        self.can_be_restricted = all(isinstance(x, CompiledLoad) for _, x in self._reactions)
        self.is_stimulating = False
        self._window: Window | None = None
        self._whole = np.zeros(shape)  # Rows that are never written take no memory.

    def switch(self, active: Sequence[bool]) -> None:
        """These stimuli are on from now."""
        self.is_stimulating, self._steady_rows = any(active), None
        for term in self._terms:
            term.switch(active)

    def add_reactions(self, out: np.ndarray, scale: float, t: float, state: np.ndarray) -> None:
        """Add the loads of the terms that depend on the fields."""
        self._add(self._reactions, out, scale, t, state)

    def add_sources(self, out: np.ndarray, scale: float, t: float) -> None:
        """Add the loads of the terms that do not depend on the fields."""
        self._add(self._unsteady, out, scale, t, None)
        for row, values in self._steady_sum().items():
            out[row] += scale * values

    def _steady_sum(self) -> dict[int, np.ndarray]:
        if self._steady_rows is None:
            self._add(self._steady, total := np.zeros(self._shape), 1.0, 0.0, None)
            terms = [term for term, _ in self._steady if term.is_on]
            rows = {term.context.rows[field] for term in terms for field in term.fields}
            self._steady_rows = {row: total[row].copy() for row in rows}
        return self._steady_rows

    def restricted(self, window: Window) -> "Loads":
        """Valid until a stimulus switches. At the rim, they lack the cells outside the window."""

        def within(loads: Pairs) -> Pairs:
            return [
                (term, load.restricted(window) if isinstance(load, CompiledLoad) else load)
                for term, load in loads
                if term.is_on
            ]

        other = copy.copy(self)
        rows = {row: values[window.nodes] for row, values in self._steady_sum().items()}
        other._reactions, other._unsteady = within(self._reactions), within(self._unsteady)  # noqa: SLF001
        other._window, other._steady_rows = window, rows  # noqa: SLF001
        return other

    def _add(
        self, loads: Pairs, out: np.ndarray, scale: float, t: float, state: np.ndarray | None
    ) -> None:
        """Only a kernel knows a window's numbers. All else goes through a vector of all nodes."""
        window, whole = self._window, self._whole if self._window else out
        for term, load in (pair for pair in loads if pair[0].is_on):
            load.add(out if isinstance(load, CompiledLoad) else whole, scale, t, state)
            term.add_missed(whole, scale, t)
            if window and not term.uses_fields:
                for row in map(term.context.rows.__getitem__, term.fields):
                    out[row] += whole[row].take(window.nodes)
                    whole[row] = 0
