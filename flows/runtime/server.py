"""Giving flows an API: the user's server if one is set, or else one of our own."""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from flows.runtime.health import unreachable
from flows.runtime.server_process import DATABASE_AT_HOME
from models.errors import LmvError, without_secrets

LOOPBACK = "127.0.0.1"
STOP_S = 12
# By default the server writes each state of each task in a transaction of its own, on the cores that the workers need.
BATCHED = {
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "2",
}


def chosen_server() -> str | None:
    from prefect.settings import PREFECT_API_URL

    return PREFECT_API_URL.value() or os.environ.get("PREFECT_API_URL")


@contextmanager
def prefect_api(
    verbose: bool, home: Path | None = None, meanwhile: Callable[[], object] = lambda: None
) -> Iterator[str]:
    """Yield the URL of the API in use.

    With `home`, our own server has its database there, a scheduler and a UI. `meanwhile` is called while it starts.
    """
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with ExitStack() as stack:
        chosen = chosen_server()
        url = chosen or stack.enter_context(_own_server(home, meanwhile))
        stack.enter_context(temporary_settings({PREFECT_API_URL: url}))
        stack.enter_context(_console_logs(verbose))
        if chosen and (error := unreachable(url)):
            raise LmvError(
                without_secrets(f"No Prefect server answers at {url} ({error or type(error).__name__}). ")
                + "Start it, or unset PREFECT_API_URL to use the embedded one."
            )
        yield url


@contextmanager
def _own_server(home: Path | None, meanwhile: Callable[[], object]) -> Iterator[str]:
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
        env["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = DATABASE_AT_HOME
    command = [
        sys.executable,
        "-P",
        str(Path(__file__).with_name("server_process.py")),
        "full" if home else "ephemeral",
    ]
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, env=env, start_new_session=True
        ) as server,
    ):
        assert server.stdin and server.stdout
        try:
            meanwhile()
            address = next((line for line in server.stdout if line.startswith(b"http://")), b"").decode().strip()
            if not address:
                log.seek(0)
                last_words = [line for line in log.read().decode(errors="replace").splitlines() if "Error" in line]
                raise LmvError(
                    f"Prefect's embedded server did not start ({''.join(last_words[-1:])[:200]}). "
                    "Set PREFECT_HOME to an empty folder that you can write to, or PREFECT_API_URL to a server."
                )
            yield f"{address}/api"
        finally:
            server.stdin.close()
            try:
                server.wait(STOP_S)
            except subprocess.TimeoutExpired:  # it has frozen
                server.kill()


@contextmanager
def _console_logs(verbose: bool) -> Iterator[None]:
    """Only the console is silenced. The server still gets every log line."""
    from prefect.logging.configuration import setup_logging
    from prefect.logging.handlers import PrefectConsoleHandler

    setup_logging()
    loggers = [logging.getLogger(), *logging.getLogger().manager.loggerDict.values()]
    handlers = [handler for logger in loggers for handler in getattr(logger, "handlers", ()) if not verbose]
    levels = {handler: handler.level for handler in handlers if isinstance(handler, PrefectConsoleHandler)}
    for handler in levels:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in levels.items():
            handler.setLevel(level)
