"""The interface of an unknown: what the schemes and the solvers know of a field."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import dolfinx
import numpy as np

#: A vector with ghosts for each unknown's `row`. A whole state is one, as is a dictionary.
type Rows = np.ndarray | Mapping[int, np.ndarray]


class Kind(enum.Enum):
    ODE = "w′ = f(w), node by node, with no solve"
    PDE = "M w′ = the terms of its weak form"
    ALGEBRAIC = "0 = the terms of its weak form"


class Constraint(Protocol):
    """Nodes whose values are given: on a boundary, on a window's rim, or where a field is not."""

    nodes: np.ndarray  # with ghosts

    def values(self, t: float) -> np.ndarray: ...


@dataclass(frozen=True)
class Unknown:
    name: str
    row: int  # in states and loads
    kind: Kind
    space: dolfinx.fem.FunctionSpace
    diffuses: bool
    #: None if no node is fixed, on any rank.
    constraint: Constraint | None = None
    #: A size that it is known to reach, in its own units; else 0.
    scale: float = 0.0

    @property
    def in_block(self) -> bool:
        """Whether the corrector's block system has rows for it."""
        return self.kind is not Kind.ODE

    @property
    def fixed(self) -> np.ndarray:
        return self.constraint.nodes if self.constraint else np.zeros(0, int)
