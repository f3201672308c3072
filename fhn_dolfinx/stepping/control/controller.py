"""The interface of a controller: it accepts or rejects each step, and proposes the next."""

import abc
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from ..grids import Segment
from ..history import History
from ..step import Step

type Arrays = dict[str, np.ndarray | list[np.ndarray]]


class Stateful(Protocol):
    """Its `state` is a dataclass of numbers and lists. Its defaults make a fresh start."""

    state: Any


class Controller(abc.ABC):
    """All methods are collective."""

    #: The steps that it has rejected.
    rejected = 0

    @abc.abstractmethod
    def cross(self, segment: Segment, t: float, history: History) -> Iterator[Step]:
        """The accepted steps from `t` to the segment's end. Each is already in the history."""

    @abc.abstractmethod
    def parts(self) -> dict[str, Stateful]:
        """Itself and its helpers, by the names under which a checkpoint stores their states."""

    def arrays(self) -> Arrays:
        """What a checkpoint must store at the nodes, besides the history."""
        return {}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Take those back, after the states."""

    def summary(self) -> dict[str, float] | None:
        """Of its windows, if it has had any."""
        return None
