"""Noticing that Prefect's server has gone.

Tasks run without the server, so a study can finish. But Prefect would then try to tell the server of each state for
many minutes, so nothing that talks to it is waited for once it has been silent for a while.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from threading import Event, Thread
from typing import Any

from models.errors import without_secrets

SILENCE_S = 20  # longer than a server takes to restart
PING_EVERY_S = 3


class ServerLost(Exception):
    """Raised in place of a request. Prefect does not retry it, as it would a failed connection."""


@contextmanager
def _pinging(url: str) -> Iterator[Callable[[], Exception | None]]:
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    with (
        temporary_settings({PREFECT_API_URL: url, PREFECT_CLIENT_MAX_RETRIES: 0}),
        get_client(sync_client=True, httpx_settings={"timeout": SILENCE_S}) as client,
    ):
        yield client.api_healthcheck


def unreachable(url: str) -> Exception | None:
    with _pinging(url) as ping:
        return ping()


class Lookout:
    def __init__(self, url: str) -> None:
        self.url, self.closed = url, Event()
        self.on_loss: list[Callable[[], None]] = []  # each is called once, on another thread
        self._unanswered_since: float | None = None

    @property
    def lost(self) -> bool:
        """A server that answers again is no longer lost."""
        return (since := self._unanswered_since) is not None and time.monotonic() - since > SILENCE_S

    @property
    def news(self) -> str:
        return without_secrets(f"The Prefect server at {self.url} stopped answering")

    def attempt(self, errand: Callable[[], Any]) -> bool:
        """Whether it was done before the server was lost. It is left to itself otherwise."""
        done: Future[Any] = Future()

        def go() -> None:
            try:
                done.set_result(errand())
            except Exception as error:
                done.set_exception(error)

        if not self.lost:
            _in_background(go)
        while not (done.done() or self.lost):
            wait([done], timeout=0.2)
        return done.done() and done.exception() is None

    @contextmanager
    def impatient(self) -> Iterator[None]:
        """A flow that starts within this gives up on a lost server."""
        from prefect.context import SyncClientContext
        from prefect.settings import PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED, temporary_settings

        def refuse(request: Any) -> None:
            if self.lost:
                raise ServerLost

        with (
            SyncClientContext({"timeout": SILENCE_S, "event_hooks": {"request": [refuse]}}),
            # That check has now been made, and each new client would wait to make it again.
            temporary_settings({PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED: False}),
        ):
            yield

    def start(self) -> None:
        _in_background(self._ping)
        _in_background(self._tell)

    def _ping(self) -> None:
        with suppress(RuntimeError), _pinging(self.url) as ping:  # raised as Python closes down
            while not self.closed.wait(PING_EVERY_S):
                self._unanswered_since = self._unanswered_since or time.monotonic()
                error = ping()
                # A refusal, such as for too many requests, is an answer. A proxy's 502 is not.
                if error is None or getattr(getattr(error, "response", None), "status_code", 500) < 500:
                    self._unanswered_since = None

    def _tell(self) -> None:
        """Loss is seen twice first: after this machine has slept, the server has not had its turn to answer."""
        while not self.closed.wait(1):
            if self.lost and not self.closed.wait(PING_EVERY_S) and self.lost:
                while self.on_loss:
                    self.on_loss.pop(0)()


def _in_background(work: Callable[[], None]) -> None:
    Thread(target=copy_context().run, args=(work,), daemon=True).start()


current_lookout: ContextVar[Lookout | None] = ContextVar("lookout", default=None)


@contextmanager
def watching(url: str, to_the_end: bool = False) -> Iterator[Lookout]:
    """The lookout of this run, posted here unless a caller has one. `to_the_end` leaves it until the process ends."""
    if lookout := current_lookout.get():
        yield lookout
        return
    lookout = Lookout(url)
    lookout.start()
    token = current_lookout.set(lookout)
    try:
        yield lookout
    finally:
        current_lookout.reset(token)
        if not to_the_end:
            lookout.closed.set()
