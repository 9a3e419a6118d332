"""Running the tasks on a Dask cluster. Its workers need lmv, the study's folders and the Prefect server."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from loky import cpu_count
from prefect import Task
from prefect.futures import PrefectFuture, PrefectWrappedFuture
from prefect.settings import PREFECT_API_URL

from flows.run import Run
from flows.runtime.privacy import NO_REPORTING
from flows.runtime.runner import Runner, Upstream
from models.errors import LmvError, listing
from tasks.store.recipes import installed

CONNECT_S = 30
WORKERS_S = 120


class _DaskRunner(Runner):
    """When a worker dies, Dask runs again each finished task of it whose future is still held.

    A task that begins a draft would then empty it. So a finished task is let go, and its state draws the edge.
    """

    def submit(self, task: Task[..., Any], after: Upstream, **parameters: Any) -> PrefectFuture[Any]:
        states: list[Any] = [future.state for future in after]
        return super().submit(task, states, **parameters)

    def result(self, future: PrefectFuture[Any]) -> Any:
        assert isinstance(future, PrefectWrappedFuture)
        try:
            return future.result()
        finally:
            future.wrapped_future.release()


@contextmanager
def dask_runner(run: Run, address: str, workers: int | None) -> Iterator[Runner]:
    import distributed
    from prefect_dask import DaskTaskRunner

    with ExitStack() as stack:
        if address == "local":
            cluster = distributed.LocalCluster(
                n_workers=workers or cpu_count(),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
                env={"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"},
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(distributed.Client(address, timeout=CONNECT_S, set_as_default=False))
            client.wait_for_workers(1, timeout=WORKERS_S)
        except (OSError, ValueError) as error:
            raise LmvError(
                f"No Dask scheduler with workers answers at {address} ({error}). Start one, or use --dask local."
            ) from None
        _refuse_unfit_workers(client, run)
        runner = stack.enter_context(DaskTaskRunner(address=address, client_kwargs={"set_as_default": False}))
        yield _DaskRunner(runner, sum(client.nthreads().values()) + 1, lambda: runner.client.close())


def _refuse_unfit_workers(client: Any, run: Run) -> None:
    def survey(scratch: str, url: str, quiet: dict[str, str]) -> tuple[str | None, bool, bool]:
        """Runs on each worker, where lmv may be absent."""
        import os
        from importlib import import_module
        from importlib.metadata import version
        from pathlib import Path

        os.environ.update(quiet | dict(os.environ))
        try:
            import_module("lmv")
        except ImportError:
            return None, False, False
        return version("lmv"), Path(scratch).is_dir(), import_module("flows.runtime.server").unreachable(url) is None

    url = PREFECT_API_URL.value()
    answers = client.run(survey, str(run.scratch), url, NO_REPORTING)
    remedies = (
        f"do not have lmv {installed('lmv')}. Install the same version there.",
        f"cannot see {run.planner.workspace.folder}. Put the study on a disk that all share, under one path.",
        f"cannot reach the Prefect server at {url}. Set PREFECT_API_URL to one that they can.",
    )
    for position, (wanted, remedy) in enumerate(zip((installed("lmv"), True, True), remedies, strict=True)):
        if unfit := [worker for worker, answer in answers.items() if answer[position] != wanted]:
            raise LmvError(f"The Dask workers {listing(unfit, 3)} {remedy}")
