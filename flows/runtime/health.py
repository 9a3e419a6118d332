"""A health check of Prefect's server.

Tasks run without the server, so a study can finish. But Prefect would then try for many minutes to deliver each
state, so once the server has been silent for a while, requests fail at once.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from models.errors import without_secrets
from tasks.store.background import every

SILENCE_S = 20  # longer than a server takes to restart
PING_EVERY_S, PING_TIMEOUT_S = 3, 8
REQUEST_TIMEOUT_S = 25  # by when a server that has frozen is known to be lost
RETRIES = 3  # of each request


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
    """Within this, Prefect gives up on a lost server."""
    from prefect.context import SyncClientContext
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    def refuse_if_lost(request: Any) -> None:
        if health.lost:
            raise RuntimeError(health.news)  # which Prefect does not retry, as it would a failed connection

    health = HealthCheck(url)
    logging.raiseExceptions = False  # or each log line that cannot be sent prints a traceback
    with (
        every(PING_EVERY_S, health.ping),
        temporary_settings({PREFECT_CLIENT_MAX_RETRIES: RETRIES}),
        SyncClientContext({"timeout": REQUEST_TIMEOUT_S, "event_hooks": {"request": [refuse_if_lost]}}),
    ):
        yield health
