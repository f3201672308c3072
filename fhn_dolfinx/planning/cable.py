"""A short cable of the case's own kinetics, on which a trial run takes a few milliseconds.

A plan takes thousands of steps on some hundred nodes. Only a loop in C makes that cost nothing.
"""

import functools
from collections.abc import Mapping

import basix
import numpy as np
import sympy

from ..case.equations import Equations
from ..formulas.symbolic import switches
from ..geometry import shapes
from ..kernels.binding import kernel_source
from ..kernels.compiler import Compiler
from ..kernels.node_kernel import NodeKernel
from ..model.node_equations import MILD_DECAY, Groups, NodeEquations, Role
from ..model.rates import Rates


@functools.cache
def _reference(degree: int, collocated: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes of the unit cell from left to right, and its M and K."""
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType.interval, degree, basix.LagrangeVariant.gll_warped
    )
    order = np.argsort(element.points[:, 0])
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * degree)
    values = shapes.basis(element, points)[:, order]
    slopes = shapes.basis_gradients(element, points)[0][:, order]
    mass, stiffness = ((table.T * weights) @ table for table in (values, slopes))
    return element.points[order, 0], np.diag(mass.sum(axis=1)) if collocated else mass, stiffness


class Grid:
    """Equal cells from 0 on. Matrices are stored by bands, as in `cable.c`."""

    def __init__(self, cells: int, size: float, degree: int, collocated: bool = True) -> None:
        self.cells, self.size, self.degree = cells, size, degree
        self._unit_nodes, mass, stiffness = _reference(degree, collocated)
        starts = np.arange(cells)[:, None]
        self.nodes = size * np.append(starts + self._unit_nodes[:-1], cells)
        self.mass, self.stiffness = self._assembled(mass * size), self._assembled(stiffness / size)

    def _assembled(self, matrix: np.ndarray) -> np.ndarray:
        m = self.degree
        bands = np.zeros((len(self.nodes), 2 * m + 1))
        for row, entries in enumerate(matrix):
            bands[row : row + m * self.cells : m, m - row : 2 * m + 1 - row] += entries
        return bands

    def sample(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(..., nodes) → (..., points)"""
        cells = np.clip(points // self.size, 0, self.cells - 1).astype(int)
        local, count = np.clip(points / self.size - cells, 0, 1), self.degree + 1
        to_powers = np.linalg.inv(np.vander(self._unit_nodes - 0.5))
        matrix = np.zeros((len(self.nodes), len(points)))
        rows = self.degree * cells[:, None] + np.arange(count)
        matrix[rows, np.arange(len(points))[:, None]] = np.vander(local - 0.5, count) @ to_powers
        return values @ matrix


class Cable:
    """`values` gives every parameter and coordinate, and `diffusion` a number for each field."""

    def __init__(
        self,
        compiler: Compiler,
        equations: Equations,
        values: Mapping[sympy.Symbol, float],
        diffusion: np.ndarray,
        groups: Groups = (),
    ) -> None:
        rates = tuple(formula.expression for formula in equations.reaction.values())
        fields = tuple(equations.fields.values())
        roles = tuple(
            Role(True, symbol in rate.free_symbols, equations.diffuses(symbol.name))
            for symbol, rate in zip(fields, rates, strict=True)
        )
        # Where nothing varies in space, the run compiles the same text.
        at_node = NodeEquations(Rates(rates, fields), roles, groups, equations.voltage)
        self._kernel = NodeKernel(compiler, at_node, values)
        self._kinetics = repr((at_node, at_node.rates.used(values)))
        self.diffusion = diffusion
        #: Fields that do not diffuse, and keep their values.
        self.held = np.zeros(len(fields), bool)
        jumps = set(at_node.jumps())
        self.jumps = [bool(jumps) and not jumps.isdisjoint(switches(rate)) for rate in rates]
        self._diffuses = np.array([role.in_block for role in roles])
        self._library = compiler.kernel(kernel_source("cable.c"))

    @property
    def identity(self) -> tuple[object, ...]:
        """All that a run depends on but for its arguments, for the cache."""
        return self._kinetics, self.diffusion.tolist(), self.held.tolist()

    def run(self, grid: Grid, state: np.ndarray, step: float, steps: int) -> np.ndarray:
        """All levels: (steps + 1, fields, nodes)."""
        return self._levels(grid.mass, grid.stiffness, state, step, steps)

    def run_cells(self, states: np.ndarray, step: float, steps: int) -> np.ndarray:
        """The same for single cells, which do not touch."""
        ones = np.ones((states.shape[1], 1))
        return self._levels(ones, 0 * ones, states, step, steps)

    def _levels(
        self, mass: np.ndarray, stiffness: np.ndarray, state: np.ndarray, step: float, steps: int
    ) -> np.ndarray:
        band, levels = mass.shape[1] // 2, np.empty((steps + 1, *state.shape))
        levels[0], work = state, np.zeros((2 * band + 8, *state.shape))
        diffusion = np.where(self._diffuses, self.diffusion, np.where(self.held, -2.0, -1.0))
        arguments = self._kernel.arguments(state.shape[1])
        arguments.length, arguments.mild = step, MILD_DECAY[3]
        kinetics, matrices = self._kernel.library.raw.advance, (mass, stiffness, diffusion)
        self._library.run_cable(
            kinetics, arguments, len(state), band, *matrices, steps, levels, work
        )
        return levels
