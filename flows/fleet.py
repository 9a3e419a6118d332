"""Many feeders at once: their networks are read, those with little work go in batches, and the rest one by one."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any

from prefect.context import FlowRunContext
from prefect.exceptions import UpstreamTaskError
from prefect.task_runners import ThreadPoolTaskRunner

from flows import steps
from flows.feeder import study_feeder
from flows.runtime.workers import Workers
from flows.steps import FeederRun, Futures
from tasks.commands.jobs import BatchResult, WorkerLost, cause
from tasks.commands.plan import FeederPlan, in_batches
from tasks.commands.run import Run
from tasks.study.stages import REPORT

FEEDERS_PER_WORKER = 2  # under way at once, so that a task is always ready while Prefect records another
TASKS_PER_FEEDER = 4  # up to three of them only wait for their upstream tasks


@contextmanager
def task_threads(workers: Workers) -> Iterator[None]:
    """Give the flow a task runner that fits the workers, whose number is known only once the flow has started."""
    flow_run, threads = FlowRunContext.get(), workers.count * FEEDERS_PER_WORKER * TASKS_PER_FEEDER
    assert flow_run
    with ThreadPoolTaskRunner[Any](threads) as runner, flow_run.model_copy(update={"task_runner": runner}):
        yield


def study_fleet(run: Run, workers: Workers) -> None:
    """Each feeder under way has a thread, since `Task.map` waits for the list that it maps over."""
    with ThreadPoolExecutor(workers.count * FEEDERS_PER_WORKER) as threads:
        try:
            _Fleet(run, workers, threads).study()
        except BaseException:
            run.stopping.set()
            threads.shutdown(wait=False, cancel_futures=True)
            workers.close()
            raise


@dataclass(frozen=True)
class _Fleet:
    run: Run
    workers: Workers
    threads: ThreadPoolExecutor

    def study(self) -> None:
        self.run.watcher.planned(self.run.plans)
        ingested = self._ingest()
        plans = self.run.plans_after_ingest()
        upstream = {plan.status.name: ingested.get(plan.status.network.name, []) for plan in plans}
        batches, single = in_batches(plans, self.workers.count * FEEDERS_PER_WORKER)
        started = self._start(self._feeder, single, upstream)
        for batch in self._start(self._batch, batches, upstream):
            started += self._start(self._feeder, batch.result(), upstream)
        for feeder in started:
            feeder.result()

    def _start(self, work: Callable[..., Any], items: Iterable[Any], upstream: dict[str, Futures]) -> list[Any]:
        return [self.threads.submit(copy_context().run, work, item, upstream) for item in items]

    def _ingest(self) -> dict[str, Futures]:
        """Read each network that needs it, which tells what feeders there are. Return the futures by network."""
        islands: dict[str, list[FeederPlan]] = {}
        for plan in self.run.plans:
            if "ingest" in plan.steps and not plan.status.entry.batched:
                islands.setdefault(plan.status.network.name, []).append(plan)
        futures = steps.ingest.map([FeederRun(self.run, self.workers, plans[0]) for plans in islands.values()])
        ingested = {}
        for (network, plans), future in zip(islands.items(), futures, strict=True):
            try:
                future.result()
                ingested[network] = [future]
            except Exception as error:
                for plan in plans:
                    self.run.fail(self.run.job(plan.status), "ingest", error)
        return ingested

    def _feeder(self, plan: FeederPlan, upstream: dict[str, Futures]) -> None:
        """Take one feeder through its stages. It fails alone, with the error of its first task that failed."""
        feeder = FeederRun(self.run, self.workers, plan)
        with suppress(UpstreamTaskError):  # raised by `map`
            study_feeder(feeder, upstream[plan.status.name])
        for _, future in feeder.futures:
            future.wait()
        for stage, future in feeder.futures:
            try:
                future.result()
            except Exception as error:
                self.run.fail(feeder.job, stage, error)
                break
        self.run.ended(feeder.job)

    def _batch(self, plans: list[FeederPlan], upstream: dict[str, Futures]) -> list[FeederPlan]:
        """Return the feeders of the batch that turn out to need tasks of their own."""
        feeders = [FeederRun(self.run, self.workers, plan) for plan in plans]
        ingested = [future for plan in plans for future in upstream[plan.status.name]]
        batch = steps.study_batch.submit(feeders, wait_for=ingested)
        try:
            results = batch.result()
        except Exception as error:
            if not plans[0].status.entry.batched:
                return plans
            if isinstance(error, WorkerLost) and len(plans) > 1:  # halving finds the asset that kills its worker
                return self._batch(plans[::2], upstream) + self._batch(plans[1::2], upstream)
            results = [BatchResult({}, next(iter(plan.steps), REPORT), cause(error)) for plan in plans]
        for feeder, result in zip(feeders, results, strict=True):
            if result:
                self.run.publish_from_batch(feeder.job, result)
            else:
                upstream[feeder.job.feeder] = [batch]
        return [plan for plan, result in zip(plans, results, strict=True) if not result]
