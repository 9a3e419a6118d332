"""Giving flows an API: the user's server if one is set, or else one of our own."""

import atexit
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flows.runtime import server_process
from flows.runtime.health import unreachable
from models.errors import LmvError, without_secrets

LOOPBACK = "127.0.0.1"
# By default the server writes each state of each task in a transaction of its own, on the cores that the workers need.
BATCHED = {
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "2",
}


def chosen_server() -> str | None:
    from prefect.settings import PREFECT_API_URL

    return PREFECT_API_URL.value() or os.environ.get("PREFECT_API_URL")


def silence_prefect() -> None:
    """Keep Prefect's log off the console. Call it before Prefect is imported. The server still gets every line."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


class PrefectApi:
    """Our own server starts in the background, and lasts until the process ends and Prefect has sent all it has."""

    def __init__(self, home: Path | None = None) -> None:
        """With `home`, our own server has its database there, a scheduler and a UI."""
        self.chosen = chosen_server()
        if not self.chosen:
            self._log = tempfile.TemporaryFile()  # noqa: SIM115
            command = [sys.executable, "-P", server_process.__file__, "full" if home else "ephemeral"]
            pipe, env = subprocess.PIPE, _server_environment(home)
            self._server = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=self._log, env=env, start_new_session=True
            )
            atexit.register(self._stop)

    @contextmanager
    def in_use(self) -> Iterator[str]:
        """Wait until the API answers, direct Prefect to it, and yield its URL."""
        from prefect.settings import PREFECT_API_URL, temporary_settings

        if self.chosen and (error := unreachable(self.chosen)):
            raise LmvError(
                without_secrets(f"No Prefect server answers at {self.chosen} ({error or type(error).__name__}). ")
                + "Start it, or unset PREFECT_API_URL to use the embedded one."
            )
        with temporary_settings({PREFECT_API_URL: (url := self.chosen or self._own_url())}):
            yield url

    def _own_url(self) -> str:
        if address := next((line for line in self._server.stdout or () if line.startswith(b"http://")), None):
            return f"{address.decode().strip()}/api"
        self._log.seek(0)
        last_words = [line for line in self._log.read().decode(errors="replace").splitlines() if "Error" in line]
        raise LmvError(
            f"Prefect's embedded server did not start ({''.join(last_words[-1:])[:200]}). "
            "Set PREFECT_HOME to an empty folder that you can write to, or PREFECT_API_URL to a server."
        )

    def _stop(self) -> None:
        with self._log:
            try:
                self._server.communicate(timeout=server_process.STOP_S)  # which closes its input
            except subprocess.TimeoutExpired:  # it has frozen
                self._server.kill()


def _server_environment(home: Path | None) -> dict[str, str]:
    from prefect.settings import get_current_settings

    for name in ("NO_PROXY", "no_proxy"):  # or a company proxy would be asked for our own port
        bypassed = os.environ.get(name) or os.environ.get(name.swapcase(), "")
        os.environ[name] = bypassed if LOOPBACK in bypassed or bypassed == "*" else f"{bypassed},{LOOPBACK}".lstrip(",")
    settings = get_current_settings()
    env = BATCHED | settings.to_environment_variables(exclude_unset=True) | dict(os.environ)
    env["PREFECT_SERVER_UI_ENABLED"] = env["PREFECT_UI_ENABLED"] = str(home is not None)
    env["PREFECT_HOME"] = str((home or settings.home).absolute())
    database = settings.server.database.connection_url
    if home or (database and database.get_secret_value() == f"sqlite+aiosqlite:///{settings.home}/prefect.db"):
        env["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = server_process.DATABASE_AT_HOME
    return env
