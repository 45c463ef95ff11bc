"""Where a job's time goes. It is only reported: no choice ever depends on it."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


class Stopwatch:
    """Seconds spent in each named stage. A stage does not count the stages within it."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._counted = 0.0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start, counted = time.perf_counter(), self._counted
        yield
        own = time.perf_counter() - start - (self._counted - counted)
        self.seconds[name] += own
        self._counted += own

    def add(self, seconds: Mapping[str, float]) -> None:
        """Take over the stages of another stopwatch, as if they lay within the current one."""
        for name, own in seconds.items():
            self.seconds[name] += own
            self._counted += own


#: What this process spent before its command began. Only a launcher adds to it.
STARTUP = Stopwatch()
