"""The largest L² error against the exact solution, over the levels t_n."""

import math
from pathlib import Path

import numpy as np

from ..formulas.symbolic import T
from ..geometry import shapes
from ..geometry.domain import measures
from ..parallel import collectively
from ..space.collocation import gauss
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from ..stepping.step import Step
from .observer import Memory, Nodal, Observer


class Errors(Observer):
    def __init__(self, space: Discretisation, tissue: Tissue) -> None:
        self._space, self._exact = space, tissue.equations.exact
        self._rows = [list(tissue.equations.fields).index(name) for name in self._exact]
        # Finer than the solver's rule, at whose points the error is unusually small.
        rule = gauss(space.domain.shape, 2 * space.degree + 4)
        self._basis = shapes.basis(space.element, rule.points).T.copy()
        with collectively(space.comm):
            self._parts = [
                (
                    space.dofs[cells],
                    rule.weights * measures(space.domain.jacobians(rule.points, cells)),
                    tissue.values(rule.points, cells),
                )
                for cells in (space.domain.chunks(len(rule.weights)) if self._exact else ())
            ]
        self.largest = dict.fromkeys(self._exact, 0.0)

    def measure(self, t: float, state: np.ndarray) -> None:
        squares = np.zeros(len(self._exact))
        with collectively(self._space.comm):
            for dofs, weights, values in self._parts:
                for index, (row, formula) in enumerate(
                    zip(self._rows, self._exact.values(), strict=True)
                ):
                    error = state[row][dofs] @ self._basis - formula.values({**values, T: t})
                    squares[index] += np.vdot(weights * error, error)
        for name, square in zip(self._exact, self._space.comm.allreduce(squares), strict=True):
            self.largest[name] = max(self.largest[name], min(math.sqrt(square), 1e300))

    def start(self, folder: Path, state: np.ndarray) -> None:
        self.measure(0.0, state)

    def resume(self, folder: Path, state: np.ndarray, memory: Memory, nodal: Nodal) -> None:
        self.largest = memory["largest"]

    def observe(self, step: Step) -> None:
        if self._exact and step.ends_interval:
            self.measure(step.t, step.state)

    def save(self) -> tuple[Memory, Nodal]:
        return {"largest": self.largest}, {}
