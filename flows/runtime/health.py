"""A health check of Prefect's server.

Tasks run without the server, so a study can finish. But Prefect would then try for many minutes to deliver each
state, so once the server has been silent for a while, requests fail at once.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import Thread
from typing import Any

from models.errors import without_secrets
from tasks.store.background import every

SILENCE_S = 20  # longer than a server takes to restart
PING_EVERY_S, PING_TIMEOUT_S = 3, 8
REQUEST_TIMEOUT_S = 25  # by when a server that has frozen is known to be lost
RETRIES, RETRIES_S = 3, 18  # of each request, and the time that they take at the most


def unreachable(url: str, timeout_s: float = SILENCE_S) -> Exception | None:
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    with (
        temporary_settings({PREFECT_API_URL: url, PREFECT_CLIENT_MAX_RETRIES: 0}),
        get_client(sync_client=True, httpx_settings={"timeout": timeout_s}) as client,
    ):
        return client.api_healthcheck()


class HealthCheck:
    """Whether the server is lost, by the pings so far. One that answers again is no longer lost."""

    def __init__(self, url: str) -> None:
        self.url, self.lost, self._silent_s = url, False, 0.0
        self.news = without_secrets(f"The Prefect server at {url} stopped answering")
        self.on_loss: Callable[[], None] | None = None

    def ping(self) -> None:
        started, error = time.monotonic(), unreachable(self.url, PING_TIMEOUT_S)
        # A refusal, such as for too many requests, is an answer. A proxy's 502 is not.
        answered = error is None or getattr(getattr(error, "response", None), "status_code", 500) < 500
        waited_s = PING_EVERY_S + min(time.monotonic() - started, PING_TIMEOUT_S)
        self._silent_s = 0 if answered else self._silent_s + waited_s
        was_lost, self.lost = self.lost, self._silent_s > SILENCE_S
        if self.lost and not was_lost and self.on_loss:
            self.on_loss()


@contextmanager
def surviving_server_loss(url: str) -> Iterator[HealthCheck]:
    """Within this, Prefect gives up on a lost server. On leaving, what it has queued is delivered or dropped."""
    from prefect import settings
    from prefect.context import SyncClientContext

    def refuse_if_lost(request: Any) -> None:
        if health.lost:
            raise RuntimeError(health.news)  # which Prefect does not retry, as it would a failed connection

    health = HealthCheck(url)
    with ExitStack() as stack:
        stack.enter_context(every(PING_EVERY_S, health.ping))
        stack.callback(setattr, logging, "raiseExceptions", logging.raiseExceptions)
        logging.raiseExceptions = False  # or each log line that cannot be sent prints a traceback
        stack.enter_context(settings.temporary_settings({settings.PREFECT_CLIENT_MAX_RETRIES: RETRIES}))
        hooks = {"request": [refuse_if_lost]}
        stack.enter_context(SyncClientContext({"timeout": REQUEST_TIMEOUT_S, "event_hooks": hooks}))
        stack.enter_context(_events_of_this_run(health))
        yield health


@contextmanager
def _events_of_this_run(health: HealthCheck) -> Iterator[None]:
    """Have Prefect's queue of events fail fast, and empty it at the end.

    Prefect has no setting for either. Its queue would go on to a later run with the address of this run's server, and
    would hold up the program's exit by 7 seconds for each event that it cannot send.
    """
    from prefect.events.clients import PrefectEventsClient
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogHandler
    from prefect.settings import PREFECT_CLOUD_API_URL

    def send_all() -> None:
        EventsWorker.drain_all()
        APILogHandler().flush()

    if not health.url.startswith(PREFECT_CLOUD_API_URL.value()):  # Prefect Cloud has a client of its own
        # These attempts are made without a pause. An event that fails is sent again with the next one.
        EventsWorker.set_client_override(PrefectEventsClient, reconnection_attempts=2)
    try:
        yield
    finally:
        # This takes a thread, as the caller may have an event loop.
        flush = Thread(target=send_all, daemon=True)
        flush.start()
        while flush.is_alive() and not health.lost:
            flush.join(0.2)
        flush.join(RETRIES_S)
        EventsWorker.set_client_override(None)
