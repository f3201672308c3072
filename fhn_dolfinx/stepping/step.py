"""The accepted step that observers are told of."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..space.window import Window
from .history import History
from .polynomials import value_weights

type Nodes = np.ndarray | slice
ALL = slice(None)


@dataclass(frozen=True)
class Step:
    """To `t`, with the scheme's polynomial over it. Valid until the next one."""

    t: float
    size: float
    order: int
    history: History
    age: int = 0  # of the level at `t`: a start makes several levels at once
    ends_interval: bool = True  # whether `t` is one of the paper's levels t_n

    @property
    def is_newest(self) -> bool:
        """Whether all nodes stand at `t`, so that a run can stop here."""
        return self.age == 0

    @property
    def state(self) -> np.ndarray:
        return self.history[self.age]

    @property
    def offsets(self) -> list[float]:
        """The times of the levels through which the polynomial passes, relative to `t`."""
        offsets = self.history.offsets
        return [offset - offsets[self.age] for offset in offsets[: self.order + 1]]

    def levels(self, row: int, nodes: np.ndarray) -> np.ndarray:
        """One field at those times: (levels, *nodes)."""
        return np.array([self.history[age][row].take(nodes) for age in range(len(self.offsets))])

    def state_at(self, t: float, rows: list[int], nodes: np.ndarray | None = None) -> np.ndarray:
        """Of the fields with these rows, at all nodes or at some."""
        weights = None if t == self.t else value_weights(self.offsets, t - self.t)
        if weights and nodes is not None:
            return np.array([np.tensordot(weights, self.levels(row, nodes), 1) for row in rows])
        if weights:
            return np.array([self.history.combined(weights, row) for row in rows])
        if nodes is not None:
            return np.array([self.state[row].take(nodes) for row in rows])
        return self.state if rows == list(range(len(self.state))) else self.state[rows]

    def pieces(self) -> list["Piece"]:
        """The nodes that have finished a step of their own."""
        return [Piece(ALL, self)]


class Piece(NamedTuple):
    nodes: Nodes
    step: Step  # of those nodes alone


@dataclass(frozen=True, kw_only=True)
class WindowStep(Step):
    """A short step in a window, whose `history` it has, during a long step of the other nodes."""

    window: Window
    outer: Step

    @property
    def is_newest(self) -> bool:
        return self.outer.t == self.t

    @property
    def _inner(self) -> Step:
        return Step(self.t, self.size, self.order, self.history)

    @property
    def state(self) -> np.ndarray:
        return self.state_at(self.t, list(range(len(self.outer.state))))

    def levels(self, row: int, nodes: np.ndarray) -> np.ndarray:
        times = (self.t + offset - self.outer.t for offset in self.offsets)
        weights = [value_weights(self.outer.offsets, time) for time in times]
        levels = np.tensordot(weights, self.outer.levels(row, nodes), 1)
        places = self.window.numbers[nodes]
        levels[:, places >= 0] = self._inner.levels(row, places[places >= 0])
        return levels

    def state_at(self, t: float, rows: list[int], nodes: np.ndarray | None = None) -> np.ndarray:
        state = self.outer.state_at(t, rows, nodes)
        if t == self.outer.t:
            return state
        if nodes is None:
            state[:, self.window.nodes] = self._inner.state_at(t, rows)
        else:
            places = self.window.numbers[nodes]
            state[:, places >= 0] = self._inner.state_at(t, rows, places[places >= 0])
        return state

    def pieces(self) -> list[Piece]:
        """The long step covers the window's nodes too, but has nothing new for them."""
        return [Piece(self.window.nodes, self._inner), *([Piece(ALL, self.outer)] * self.is_newest)]
