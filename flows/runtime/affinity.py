"""Worker affinity. A worker keeps its last feeders open, so it prefers their tasks, but it never idles for them."""

from concurrent.futures import Future
from threading import Lock


class WorkerAffinity:
    def __init__(self, count: int) -> None:
        self._idle = list(reversed(range(count)))  # the last is taken first, so a small study starts few workers
        self._waiting: list[tuple[str, Future[int]]] = []
        self._last_worker: dict[str, int] = {}  # by feeder
        self._lock = Lock()

    def acquire(self, feeder: str) -> Future[int]:
        """Return a future that gets the number of a worker as soon as one is free."""
        turn: Future[int] = Future()
        with self._lock:
            if self._idle:
                worker = self._last_worker[feeder] if self._last_worker.get(feeder) in self._idle else self._idle[-1]
                self._idle.remove(worker)
                self._assign(worker, feeder, turn)
            else:
                self._waiting.append((feeder, turn))
        return turn

    def release(self, worker: int) -> None:
        with self._lock:
            if not self._waiting:
                self._idle.append(worker)
                return
            suits = [self._last_worker.get(feeder, worker) == worker for feeder, _ in self._waiting]
            self._assign(worker, *self._waiting.pop(suits.index(True) if any(suits) else 0))

    def _assign(self, worker: int, feeder: str, turn: Future[int]) -> None:
        self._last_worker[feeder] = worker
        turn.set_result(worker)
