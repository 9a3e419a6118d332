"""Many feeders at once. Those that are likely to have little work go in batches, and the others one by one.

Each piece of work has a thread while it is under way, since `Task.map` waits for the list that it maps over. It returns
the plans of whatever is then left to do, such as the islands of a network that it has read.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from typing import Any

from prefect.context import FlowRunContext
from prefect.exceptions import UpstreamTaskError
from prefect.task_runners import ThreadPoolTaskRunner

from flows import steps
from flows.feeder import study_feeder
from flows.runtime.workers import Workers
from flows.steps import FeederRun, Futures
from models.errors import LmvError
from tasks.commands.jobs import WorkerLost, cause
from tasks.commands.plan import FeederPlan
from tasks.commands.run import Run
from tasks.study.figures import ScanFigures
from tasks.study.stages import REPORT

TASKS_PER_FEEDER = 4  # up to three of them only wait for their upstream tasks
MOST_ROWS, MOST_MODELS = 100, 16  # in a batch: some seconds of work, which is all that an interrupted run loses
FEWEST_BATCHED = 10  # in a smaller study each feeder has tasks of its own, which are easier to follow

Plans = list[FeederPlan]


@contextmanager
def task_threads(workers: Workers) -> Iterator[None]:
    """Give the flow a task runner that fits the workers, whose number is known only once the flow has started."""
    flow_run, threads = FlowRunContext.get(), workers.feeders_at_once * TASKS_PER_FEEDER
    assert flow_run
    with ThreadPoolTaskRunner[Any](threads) as runner, flow_run.model_copy(update={"task_runner": runner}):
        yield


def study_fleet(run: Run, workers: Workers) -> None:
    fleet = _Fleet(run, workers)
    with ThreadPoolExecutor(workers.feeders_at_once) as threads:

        def start(plans: Plans) -> set[Future[Plans]]:
            return {threads.submit(copy_context().run, work) for work in fleet.divide(plans)}

        try:
            under_way = start(run.plans)
            while under_way:
                done, under_way = wait(under_way, return_when=FIRST_COMPLETED)
                under_way |= start([plan for work in done for plan in work.result()])
        except BaseException:
            run.stopping.set()
            threads.shutdown(wait=False, cancel_futures=True)
            workers.close()
            raise


class _Fleet:
    def __init__(self, run: Run, workers: Workers) -> None:
        self.run, self.workers = run, workers
        self._upstream: dict[str, Futures] = defaultdict(list)  # by network: the task that last worked on it
        self._batched: set[str] = set()  # feeders that have had their turn in a batch

    def divide(self, plans: Plans) -> Iterator[Callable[[], Plans]]:
        """Divide these plans into pieces of work that can go on at once."""
        self.run.watcher.planned(plans := [plan for plan in plans if plan.has_work])
        unread = {plan.status.network.name for plan in plans if "ingest" in plan.steps}
        rows = [plan for plan in plans if plan.status.entry.batched]
        models = [plan for plan in plans if not plan.status.entry.batched and self._suits_a_batch(plan, unread)]
        models = models if len(models) >= FEWEST_BATCHED else []
        in_batches = {plan.status.name for plan in rows + models}
        self._batched |= in_batches
        networks: dict[str, Plans] = defaultdict(list)
        for plan in plans:
            if plan.status.name in in_batches:
                continue
            if plan.status.network.name in unread:
                networks[plan.status.network.name].append(plan)
            else:
                yield partial(self._feeder, plan)
        yield from (partial(self._network, islands) for islands in networks.values())
        for members, most in ((models, MOST_MODELS), (rows, MOST_ROWS)):
            # Every worker gets some. Neighbours in a table tend to be alike, so they are dealt out like cards.
            count = max(math.ceil(len(members) / most), min(self.workers.feeders_at_once, len(members)))
            yield from (partial(self._batch, members[first::count]) for first in range(count))

    def _suits_a_batch(self, plan: FeederPlan, unread: set[str]) -> bool:
        """Tell whether a feeder may turn out to have no need, and shares no unread network with another."""
        feeder, scan = plan.status, plan.status.figures(ScanFigures)
        shares_reading = feeder.network.name in unread and feeder.name != feeder.network.name
        return not (shares_reading or feeder.name in self._batched or (scan and scan.hours_overloaded))

    def _network(self, islands: Plans) -> Plans:
        """Read a network, which tells what feeders it has."""
        ingested = steps.ingest.submit(first := FeederRun(self.run, self.workers, islands[0]))
        try:
            ingested.result()
            self._upstream[first.job.network.name] = [ingested]
        except Exception as error:
            for plan in islands:
                if "ingest" in plan.steps:
                    self.run.fail(self.run.job(plan.status), "ingest", error)
            return [plan for plan in islands if "ingest" not in plan.steps]
        return self.run.remaining(first.job.network)

    def _feeder(self, plan: FeederPlan) -> Plans:
        """Take one feeder through its stages. It fails alone, with the error of its first task that failed."""
        feeder = FeederRun(self.run, self.workers, plan)
        with suppress(UpstreamTaskError):  # raised by `map`
            study_feeder(feeder, self._upstream[plan.status.network.name])
        for _, future in feeder.futures:
            future.wait()
        for stage, future in feeder.futures:
            try:
                future.result()
            except Exception as error:
                self.run.fail(feeder.job, stage, error)
                break
        self.run.watcher.ended(plan.status.name, *plan.steps)
        return []

    def _batch(self, plans: Plans) -> Plans:
        feeders = [FeederRun(self.run, self.workers, plan) for plan in plans]
        upstream = [future for plan in plans for future in self._upstream[plan.status.network.name]]
        batch = steps.study_batch.submit(feeders, wait_for=upstream)
        try:
            left = batch.result()
        except Exception as error:
            if not plans[0].status.entry.batched:
                return plans
            if isinstance(error, WorkerLost) and len(plans) > 1:  # halving finds the row that kills its worker
                return self._batch(plans[::2]) + self._batch(plans[1::2])
            for job in (feeder.job for feeder in feeders):
                self.run.fail(job, next(iter(job.stages), REPORT), LmvError(cause(error)))
            return []
        self._upstream |= {plan.status.network.name: [batch] for plan in left}
        return left
