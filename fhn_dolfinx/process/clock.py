"""Accounting for wall time."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Clock:
    """Wall time by activity. An inner activity pauses the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._activities = ["other"]
        self._since = time.perf_counter()

    @contextmanager
    def __call__(self, activity: str) -> Iterator[None]:
        self._book()
        self._activities.append(activity)
        try:
            yield
        finally:
            self._book()
            self._activities.pop()

    def totals(self) -> dict[str, float]:
        self._book()
        return dict(self.seconds)

    def _book(self) -> None:
        now = time.perf_counter()
        self.seconds[self._activities[-1]] += now - self._since
        self._since = now
