"""Kinetics that are given by formulas, evaluated by NumPy."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from .jumps import FADING, place_jumps
from .kinetics import Corrector, Jumps, Kinetics
from .node_equations import MILD_DECAY, NodeEquations
from .rates import Function, Parameters, Routine

_CACHED_VALUES = 20_000  # doubles that fit a core's second cache several times over


def chunks(size: int, rows: int) -> list[slice]:
    """Of nodes, so few that their rows stay in the cache."""
    width = _CACHED_VALUES // rows
    return [slice(start, start + width) for start in range(0, size, width)]


class FormulaKinetics(Kinetics):
    def __init__(
        self,
        equations: NodeEquations,
        parameters: Parameters,
        coefficients: np.ndarray,
        owned: int,
        sizes: np.ndarray | None,
    ) -> None:
        """`coefficients` has a row for each of the rates' own, and a column for each node."""
        self._equations, self._parameters, self.sizes = equations, parameters, sizes
        self._has_jumps = bool(equations.jumps())
        self._allocate(coefficients, owned)

    def _allocate(self, coefficients: np.ndarray, owned: int) -> None:
        shape = len(self._equations.roles), coefficients.shape[1]
        self._coefficients, self._owned, self.errors = coefficients, owned, np.zeros(shape[0])
        # Rows that are never written take no memory.
        self.gap, self.mass_scale, self.extrapolated = np.empty((3, *shape))
        self.jumps = Jumps(*np.zeros((2, *shape))) if self._has_jumps else None

    def restricted(self, nodes: np.ndarray, owned: int) -> Self:
        other = copy.copy(self)
        other._allocate(self._coefficients.take(nodes, axis=1), owned)  # noqa: SLF001
        return other

    def _function(self, routine: Routine) -> Function:
        return routine.interpreted(self._parameters)

    @cached_property
    def _rates(self) -> Function:
        return self._function(self._equations.rates.routine())

    @cached_property
    def _slopes(self) -> Function:
        return self._function(self._equations.rates.routine().slopes())

    @cached_property
    def _diagonal(self) -> Function:
        return self._function(self._equations.rates.routine().diagonal())

    @cached_property
    def _conditions_and_solution(self) -> list[Function]:
        return list(map(self._function, self._equations.routines()[1:]))

    def _inputs(self, t: float, state: np.ndarray, nodes: np.ndarray | slice) -> np.ndarray:
        values = state[:, nodes]
        return np.r_[values, np.full_like(values[:1], t), self._coefficients[:, nodes]]

    def _everywhere(self, function: Function, t: float, state: np.ndarray) -> np.ndarray:
        values = np.empty_like(state)
        for nodes in chunks(state.shape[1], len(state)):
            values[:, nodes] = function(self._inputs(t, state, nodes))
        return values

    def rates(self, t: float, state: np.ndarray) -> np.ndarray:
        return self._everywhere(self._rates, t, state)

    def decays(self, t: float, state: np.ndarray) -> np.ndarray:
        return np.fmax(-self._everywhere(self._diagonal, t, state), 0)

    def jacobians(self, t: float, state: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        count = len(state)
        directions = np.tile(np.eye(count), len(nodes))
        slopes = self._slopes(np.r_[self._inputs(t, state, nodes.repeat(count)), directions])
        return slopes.reshape(count, len(nodes), count).transpose(1, 0, 2)

    def correct(self, corrector: Corrector, state: np.ndarray) -> None:
        c, t, levels, weights, order, step = corrector
        gap, self.extrapolated[:], guess = np.tensordot(weights, levels, 1)
        if self.jumps and step:
            self._move_jumps(self.jumps, c, t, step, gap)
        _, solution = self._conditions_and_solution
        for nodes in chunks(state.shape[1], len(state)):
            inputs = self._inputs(t, self.extrapolated, nodes)
            numbers = np.outer([c, MILD_DECAY[order]], np.ones(inputs.shape[1]))
            outputs = solution(np.r_[inputs, numbers, gap[:, nodes], guess[:, nodes]])
            self.gap[:, nodes], self.mass_scale[:, nodes] = np.split(outputs, 2)
        in_block = [[role.in_block] for role in self._equations.roles]
        state[:] = np.where(in_block, guess, self.gap)
        self.errors = np.abs(state - guess).max(axis=1, initial=0)

    def _move_jumps(self, jumps: Jumps, c: float, t: float, step: float, gap: np.ndarray) -> None:
        conditions, _ = self._conditions_and_solution
        start = self._inputs(t - step, jumps.previous, slice(None))
        end = self._inputs(t, self.extrapolated, slice(None))
        nodes, shift, kink = place_jumps(conditions, self._rates, self._slopes, start, end)
        is_nodal = np.array([[role.has_nodal_rate] for role in self._equations.roles])
        gap[:, nodes] += c * shift * is_nodal
        jumps.kinks[:] *= FADING
        jumps.kinks[:, nodes] += kink * is_nodal
        self.jumped = int((nodes < self._owned).sum())
