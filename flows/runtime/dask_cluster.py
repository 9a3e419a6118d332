"""A Dask cluster in place of the worker processes. Its workers need lmv, and the study's disk or bucket.

The Prefect tasks stay on this process's threads, and only their bodies travel. A task that runs on Dask itself spends
over 0.1 s on sending and rebuilding Prefect's settings, which is more than most of ours work.
"""

import logging
import pickle
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar

from loky import cpu_count

from flows.run import Run
from flows.runtime.slots import Slots
from flows.runtime.workers import ONE_THREAD, WORKER_ENV, own_process
from models.errors import LmvError, listing
from tasks.commands import bodies
from tasks.commands.jobs import Job, WorkerLost
from tasks.commands.parcels import Courier, clear_depots, work_away
from tasks.inputs.remote.bucket import BucketError
from tasks.store.recipes import installed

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

P = ParamSpec("P")
T = TypeVar("T")


class DaskWorkers:
    def __init__(self, client: Any, courier: Courier | None) -> None:
        """The courier is for workers that share no disk."""
        self._client, self._courier = client, courier
        self._threads = [worker for worker, threads in client.nthreads().items() for _ in range(threads)]
        self.count, self._slots = len(self._threads), Slots(len(self._threads))

    def warm_up(self, count: int) -> None:
        import distributed

        for worker in dict.fromkeys(self._threads[:count]):
            distributed.fire_and_forget(self._submit("warm_up", bodies.warm_up, worker))

    def call(self, body: Callable[Concatenate[Job, P], T], job: Job, *arguments: P.args, **named: P.kwargs) -> T:
        if not self._courier:
            return self._result(body.__name__, partial(body, job, *arguments, **named), job.feeder)
        work = self._courier.with_parcel(partial(work_away, body, job, *arguments, **named))
        return self._courier.received(self._result(body.__name__, work, job.feeder))

    def _result(self, name: str, work: Callable[[], Any], feeder: str) -> Any:
        """When a worker dies, Dask runs again each finished task whose future is held, and could empty a draft."""
        import distributed

        with self._slots.taken(feeder) as slot:
            future = self._submit(name, work, self._threads[slot])
            try:
                return future.result()
            except distributed.KilledWorker:
                raise WorkerLost("Each Dask worker that took the task died, perhaps for lack of memory") from None
            finally:
                future.release()

    def _submit(self, name: str, work: Callable[[], Any], worker: str) -> Any:
        """As bytes, since the scheduler opens whatever else it is sent, and need not have lmv."""

        def opened(sent: bytes) -> Any:
            __import__("lmv")  # which finds our `flows` and `tasks`, whatever else is on the path
            return pickle.loads(sent)()

        key = f"lmv-{name}-{uuid.uuid4().hex}"
        return self._client.submit(opened, pickle.dumps(work), key=key, workers=[worker], allow_other_workers=True)

    def close(self) -> None:
        self._client.close()


@contextmanager
def dask_workers(run: Run, address: str, count: int | None) -> Iterator[DaskWorkers]:
    import dask.config
    import distributed
    from prefect_dask.client import PrefectDaskClient

    is_local = address == "local"
    courier = Courier(run.publication.bucket, run.scratch) if run.publication and not is_local else None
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
            client = stack.enter_context(PrefectDaskClient(address, timeout=CONNECT_S, set_as_default=False))
            client.wait_for_workers(1, timeout=WORKERS_S)
        except (OSError, ValueError) as error:
            raise LmvError(
                f"No Dask scheduler with workers answers at {address} ({error}). Start one, or use --dask local."
            ) from None
        _refuse_unfit_workers(client, run, courier is not None)
        if is_local:
            client.run(own_process)
        if courier:
            stack.callback(_clear, client, courier, run)
        yield DaskWorkers(client, courier)


def _clear(client: Any, courier: Courier, run: Run) -> None:
    """What is left behind goes with the next run, or when the worker ends."""
    with suppress(OSError, BucketError):
        courier.clear()
        if client.status == "running":
            client.run(clear_depots, run.scratch.name, on_error="ignore")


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
        if (found := version("lmv")) != wanted:
            return found, False
        sees = import_module("tasks.inputs.remote.bucket").is_readable(place) if by_bucket else Path(place).is_dir()
        return found, sees

    wanted, bucket = installed("lmv"), run.planner.catalog.bucket
    answers = client.run(survey, bucket if by_bucket else str(run.scratch))
    remedies = (
        f"do not have lmv {wanted}. Install the same version there.",
        f"cannot read {bucket}. Give them lmv's `s3` extra, and the AWS variables or a role."
        if by_bucket
        else f"cannot see {run.planner.workspace.folder}. Set study.output to an s3:// address, "
        "or put the study on a disk that all share, under one path.",
    )
    for position, (right, remedy) in enumerate(zip((wanted, True), remedies, strict=True)):
        if unfit := [worker for worker, answer in answers.items() if answer[position] != right]:
            raise LmvError(f"The Dask workers {listing(unfit, 3)} {remedy}")
