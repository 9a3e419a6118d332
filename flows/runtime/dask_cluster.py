"""A Dask cluster in place of the worker processes. Its workers need lmv, and the study's disk or bucket."""

import logging
import pickle
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from loky import cpu_count

from flows.runtime.workers import ONE_THREAD, WORKER_ENV, Workers, set_up_worker
from models.errors import LmvError, listing
from tasks.commands.jobs import WorkerLost, perform
from tasks.commands.run import Run
from tasks.commands.transfer import BucketTransfer, clear_worker, perform_staged
from tasks.inputs.remote.bucket import BucketError
from tasks.store.cache_keys import installed

CONNECT_S = 30
WORKERS_S = 120
OWN_CLUSTER = {
    # Dask's default also has the C library give back each freed array, which doubles the time of a scan.
    "distributed.nanny.pre-spawn-environ": ONE_THREAD,
    # There is no dashboard to show these on.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "500ms",
}


class DaskWorkers(Workers):
    def __init__(self, client: Any, transfer: BucketTransfer | None) -> None:
        """The transfer is for workers that share no disk."""
        self._client, self._transfer = client, transfer
        self._addresses = [address for address, threads in client.nthreads().items() for _ in range(threads)]
        super().__init__(len(self._addresses))

    def warm_up(self, count: int, for_models: bool) -> None:
        import distributed

        for address in dict.fromkeys(self._addresses[:count]):
            distributed.fire_and_forget(self._submit(partial(perform, "warm_up", for_models), address))

    def call(self, worker: int, function: str, *arguments: Any) -> Any:
        if not self._transfer:
            return self._result(partial(perform, function, *arguments), worker)
        staged = self._transfer.stage(arguments)
        value, drafts = self._result(partial(perform_staged, staged, function, *arguments), worker)
        self._transfer.receive(drafts)
        return value

    def _result(self, work: Callable[[], Any], worker: int) -> Any:
        """When a worker dies, Dask runs again each finished task whose future is held, and could empty a draft."""
        import distributed

        future = self._submit(work, self._addresses[worker])
        try:
            return future.result()
        except distributed.KilledWorker:
            raise WorkerLost("Each Dask worker that took the task died, perhaps for lack of memory") from None
        finally:
            future.release()

    def _submit(self, work: Callable[[], Any], address: str) -> Any:
        """Send the work as bytes, since the scheduler opens whatever else it is sent, and need not have lmv."""

        def opened(sent: bytes) -> Any:
            __import__("lmv")  # which finds our `flows` and `tasks`, whatever else is on the path
            return pickle.loads(sent)()

        key = f"lmv-{uuid.uuid4().hex}"
        return self._client.submit(opened, pickle.dumps(work), key=key, workers=[address], allow_other_workers=True)

    def close(self) -> None:
        self._client.close()


@contextmanager
def dask_workers(run: Run, address: str, count: int | None) -> Iterator[DaskWorkers]:
    import dask.config
    import distributed

    is_local = address == "local"
    transfer = BucketTransfer(run.publication.bucket, run.scratch) if run.publication and not is_local else None
    with ExitStack() as stack:
        if is_local:
            stack.enter_context(dask.config.set(OWN_CLUSTER))
            cluster = distributed.LocalCluster(
                n_workers=count or cpu_count(),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
                env=WORKER_ENV,
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(distributed.Client(address, timeout=CONNECT_S, set_as_default=False))
            client.wait_for_workers(1, timeout=WORKERS_S)
        except (OSError, ValueError) as error:
            raise LmvError(
                f"No Dask scheduler with workers answers at {address} ({error}). Start one, or use --dask local."
            ) from None
        _refuse_unfit_workers(client, run, transfer is not None)
        if is_local:
            client.run(set_up_worker)
        if transfer:
            stack.callback(_clear, client, transfer, run)
        yield DaskWorkers(client, transfer)


def _clear(client: Any, transfer: BucketTransfer, run: Run) -> None:
    """What is left behind goes with the next run, or when the worker ends."""
    with suppress(OSError, BucketError):
        transfer.clear()
        if client.status == "running":
            client.run(clear_worker, run.scratch.name, on_error="ignore")


def _refuse_unfit_workers(client: Any, run: Run, by_bucket: bool) -> None:
    def survey(place: str) -> tuple[str | None, bool]:
        """Runs on each worker, where lmv may be absent."""
        from importlib import import_module
        from importlib.metadata import version
        from pathlib import Path

        try:
            import_module("lmv")
        except ImportError:
            return None, False
        if (theirs := version("lmv")) != wanted:
            return theirs, False
        sees = import_module("tasks.inputs.remote.bucket").is_readable(place) if by_bucket else Path(place).is_dir()
        return theirs, sees

    wanted, bucket = installed("lmv"), run.catalog.bucket
    answers = client.run(survey, bucket if by_bucket else str(run.scratch))
    remedies = (
        f"do not have lmv {wanted}. Install the same version there.",
        f"cannot read {bucket}. Give them lmv's `s3` extra, and the AWS variables or a role."
        if by_bucket
        else f"cannot see {run.workspace.folder}. Set study.output to an s3:// address, "
        "or put the study on a disk that all share, under one path.",
    )
    for position, (right, remedy) in enumerate(zip((wanted, True), remedies, strict=True)):
        if unfit := [worker for worker, answer in answers.items() if answer[position] != right]:
            raise LmvError(f"The Dask workers {listing(unfit, 3)} {remedy}")
