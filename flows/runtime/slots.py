"""Which worker takes which task. A worker keeps its last feeders open, so it prefers their tasks, but never idles."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from threading import Lock


class Slots:
    def __init__(self, count: int) -> None:
        self._idle = list(reversed(range(count)))  # the last is taken first, so a small study starts few workers
        self._waiting: list[tuple[str, Future[int]]] = []
        self._home: dict[str, int] = {}
        self._lock = Lock()

    @contextmanager
    def taken(self, feeder: str) -> Iterator[int]:
        slot = self.ask(feeder).result()
        try:
            yield slot
        finally:
            self.release(slot)

    def ask(self, feeder: str) -> Future[int]:
        turn: Future[int] = Future()
        with self._lock:
            if self._idle:
                slot = self._home[feeder] if self._home.get(feeder) in self._idle else self._idle[-1]
                self._idle.remove(slot)
                self._give(slot, feeder, turn)
            else:
                self._waiting.append((feeder, turn))
        return turn

    def release(self, slot: int) -> None:
        with self._lock:
            if not self._waiting:
                self._idle.append(slot)
                return
            own = (place for place, (feeder, _) in enumerate(self._waiting) if self._home.get(feeder, slot) == slot)
            self._give(slot, *self._waiting.pop(next(own, 0)))

    def _give(self, slot: int, feeder: str, turn: Future[int]) -> None:
        self._home[feeder] = slot
        turn.set_result(slot)
