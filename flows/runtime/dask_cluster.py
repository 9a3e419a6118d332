"""Running the tasks on a Dask cluster. Its workers need lmv, the Prefect server, and the study's disk or bucket."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from loky import cpu_count
from prefect import Task
from prefect.futures import PrefectFuture, PrefectWrappedFuture
from prefect.settings import PREFECT_API_URL

from flows.run import Run
from flows.runtime.privacy import NO_REPORTING
from flows.runtime.runner import Runner, Upstream
from models.errors import LmvError, listing, without_secrets
from tasks.commands.parcels import Courier, clear_depots
from tasks.inputs.remote.bucket import BucketError
from tasks.store.recipes import installed

CONNECT_S = 30
WORKERS_S = 120


@dataclass(frozen=True)
class _DaskRunner(Runner):
    """When a worker dies, Dask runs again each finished task of it whose future is still held.

    A task that begins a draft would then empty it. So a finished task is let go, and its state draws the edge.
    """

    courier: Courier | None  # for workers that share no disk

    def submit(self, task: Task[..., Any], after: Upstream, **parameters: Any) -> PrefectFuture[Any]:
        states: list[Any] = [future.state for future in after]
        return super().submit(task, states, **(self.courier.with_parcel(parameters) if self.courier else parameters))

    def result(self, future: PrefectFuture[Any]) -> Any:
        assert isinstance(future, PrefectWrappedFuture)
        try:
            return self.courier.received(future.result()) if self.courier else future.result()
        finally:
            future.wrapped_future.release()


@contextmanager
def dask_runner(run: Run, address: str, workers: int | None) -> Iterator[Runner]:
    import distributed
    from prefect_dask import DaskTaskRunner

    courier = Courier(run.publication.bucket, run.scratch) if run.publication and address != "local" else None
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
        _refuse_unfit_workers(client, run, courier is not None)
        if courier:
            stack.callback(_clear, client, courier, run)
        runner = stack.enter_context(DaskTaskRunner(address=address, client_kwargs={"set_as_default": False}))
        yield _DaskRunner(runner, sum(client.nthreads().values()) + 1, lambda: runner.client.close(), courier)


def _clear(client: Any, courier: Courier, run: Run) -> None:
    """What is left behind goes with the next run, or when the worker ends."""
    with suppress(OSError, BucketError):
        courier.clear()
        client.run(clear_depots, run.scratch.name, on_error="ignore")


def _refuse_unfit_workers(client: Any, run: Run, by_bucket: bool) -> None:
    def survey(place: str, url: str, quiet: dict[str, str]) -> tuple[str | None, bool, bool]:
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
        if (found := version("lmv")) != wanted:
            return found, False, False
        sees = import_module("tasks.inputs.remote.bucket").is_readable(place) if by_bucket else Path(place).is_dir()
        return found, sees, import_module("flows.runtime.server").unreachable(url) is None

    url, wanted, bucket = PREFECT_API_URL.value(), installed("lmv"), run.planner.catalog.bucket
    answers = client.run(survey, bucket if by_bucket else str(run.scratch), url, NO_REPORTING)
    remedies = (
        f"do not have lmv {installed('lmv')}. Install the same version there.",
        f"cannot read {bucket}. Give them lmv's `s3` extra, and the AWS variables or a role."
        if by_bucket
        else f"cannot see {run.planner.workspace.folder}. Set study.output to an s3:// address, "
        "or put the study on a disk that all share, under one path.",
        f"cannot reach the Prefect server at {without_secrets(url)}. Set PREFECT_API_URL to one that they can.",
    )
    for position, (right, remedy) in enumerate(zip((wanted, True, True), remedies, strict=True)):
        if unfit := [worker for worker, answer in answers.items() if answer[position] != right]:
            raise LmvError(f"The Dask workers {listing(unfit, 3)} {remedy}")
