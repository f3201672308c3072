"""What an observer is, and when it samples."""

import abc
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..stepping.step import Step
from ..storage.checkpoints import Nodal

type Memory = dict[str, Any]  # fit for JSON; rank 0's is stored


class Observer(abc.ABC):
    """Making one checks its input and writes nothing. All methods are collective."""

    files: tuple[str, ...] = ()
    least_bytes = 0  # that its files will take

    @abc.abstractmethod
    def start(self, folder: Path, state: np.ndarray) -> None:
        """Begin at t = 0."""

    def check(self, folder: Path, memory: Memory) -> None:  # noqa: B027
        """Refuse if a file that `resume` needs is not as `save` left it. Change nothing."""

    @abc.abstractmethod
    def resume(self, folder: Path, state: np.ndarray, memory: Memory, nodal: Nodal) -> None:
        """Begin where `save` was called, and drop all that was written after it."""

    @abc.abstractmethod
    def observe(self, step: Step) -> None: ...

    @abc.abstractmethod
    def save(self) -> tuple[Memory, Nodal]:
        """Bring the files up to date, and return what `resume` needs."""

    def flush(self) -> None:  # noqa: B027
        """Write what is buffered."""

    def finish(self, t: float, state: np.ndarray) -> None:  # noqa: B027
        """The run has reached its end. A run that goes on later undoes this."""


class Schedule:
    """The multiples of `every`; without it, the end of every step."""

    def __init__(self, every: float | None) -> None:
        self.every, self.count, self.last = every, 0, 0.0

    def resume(self, every: float | None, count: int, last: float) -> None:
        """Go on from a stored schedule. If ours is much wider, take only every nth of its times.

        That happens where `every` is a share of the run, and the run has got a later end.
        """
        stride = max(math.ceil(self.every / every - 1 - 1e-9), 1) if every and self.every else 1
        self.every, self.count, self.last = every and every * stride, count // stride, last

    def due(self, step: Step) -> Iterator[float]:
        if self.every is None:
            self.last = step.t
            yield step.t
            return
        slack = 1e-9 * min(self.every, step.size) + 8 * math.ulp(step.t)
        while (t := (self.count + 1) * self.every) <= step.t + slack:
            self.count += 1
            self.last = step.t if t >= step.t - slack else t
            yield self.last


class Sampler(Observer):
    """An observer that records the state at the start, on a schedule, and at the end."""

    def __init__(self, every: float | None, rows: list[int]) -> None:
        """`_record` gets the fields with these rows."""
        self._schedule, self._rows = Schedule(every), rows

    @abc.abstractmethod
    def _open(self, folder: Path, memory: Memory | None) -> None: ...

    @abc.abstractmethod
    def _record(self, t: float, state: np.ndarray) -> None: ...

    @abc.abstractmethod
    def _memory(self) -> Memory: ...

    def start(self, folder: Path, state: np.ndarray) -> None:
        self._open(folder, None)
        self._record(0.0, state[self._rows])

    def resume(self, folder: Path, state: np.ndarray, memory: Memory, nodal: Nodal) -> None:
        self._schedule.resume(**memory["schedule"])
        self._open(folder, memory)

    def observe(self, step: Step) -> None:
        for t in self._schedule.due(step):
            self._record(t, step.state_at(t, self._rows))

    def save(self) -> tuple[Memory, Nodal]:
        return {"schedule": dict(vars(self._schedule)), **self._memory()}, {}

    def finish(self, t: float, state: np.ndarray) -> None:
        if t > self._schedule.last:
            self._record(t, state[self._rows])
