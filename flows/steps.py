"""The Prefect tasks. Each runs on a thread of the flow, has a worker compute a draft, and publishes that."""

import time
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from itertools import count
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture

from flows.runtime.workers import Workers
from tasks.commands.jobs import RETRY_DELAYS_S, may_pass
from tasks.commands.plan import FeederPlan
from tasks.commands.progress_log import following_progress
from tasks.commands.run import Run
from tasks.store.freshness import feeder_status, needs_cost
from tasks.store.records import read_record

Futures = list[PrefectFuture[Any]]

step = partial(
    task,
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=len(RETRY_DELAYS_S),
    retry_delay_seconds=RETRY_DELAYS_S,
    retry_condition_fn=lambda task, task_run, state: may_pass(state.data),
)


@cache
def named(template: Task[..., Any], name: str) -> Task[..., Any]:
    """Return the task under another name, so that Prefect's UI tells the stages apart."""
    return template.with_options(name=name)


class FeederRun:
    """One feeder in one run. It is no dataclass, as Prefect would search one for futures, field by field."""

    def __init__(self, run: Run, workers: Workers, plan: FeederPlan) -> None:
        self.run, self.workers, self.job = run, workers, run.job(plan.status, plan.steps)
        self.futures: list[tuple[str, PrefectFuture[Any]]] = []  # each with its stage, in the order of submission
        self.seconds: dict[str, list[float]] = defaultdict(list)  # the time of each task in a worker, by stage
        self.blocks: dict[str, tuple[Iterator[int], int]] = {}  # by mapped stage: how many are done, and of how many

    def track(self, stage: str, futures: Futures) -> Futures:
        """Note the futures of a stage, so that its failure can be recorded, and return them."""
        self.futures += [(stage, future) for future in futures]
        return futures

    def needs_cost(self, scanned: Futures) -> bool:
        """Tell whether the scan finds a need that the catalog has no cost for. Such a feeder cannot be priced."""
        for future in scanned:
            future.wait()
        return needs_cost(self.job.entry, read_record(self.job.result("scan")))

    def compute(self, stage: str, function: str, *arguments: Any) -> Any:
        """Call a function of `tasks.commands.work` for this feeder, once a worker is free."""
        with self.workers.reserve(self.job.feeder) as call:
            if stage not in self.seconds:
                self.run.journal.detail(f"{self.job.feeder}: {stage} began")
                self.run.watcher.working(self.job.feeder, stage, 0, 1)
            seconds, started = self.seconds[stage], time.perf_counter()
            result = call(function, self.job, *arguments)
            seconds.append(time.perf_counter() - started)
        return result

    def publish(self, stage: str) -> None:
        self.run.publish(self.job, stage, sum(self.seconds[stage]))


@step(task_run_name="ingest {network.job.network.name}")
def ingest(network: FeederRun) -> None:
    causes = network.compute("ingest", "ingest_network")
    network.run.publish_islands(network.job, causes, sum(network.seconds["ingest"]))


@step(task_run_name="{stage} {feeder.job.feeder}")
def run_stage(feeder: FeederRun, stage: str) -> None:
    with following_progress(feeder.job, partial(feeder.run.progressed, feeder.job.feeder, stage)):
        feeder.compute(stage, "run_stage", stage)
    feeder.publish(stage)


@step(task_run_name="{stage} {feeder.job.feeder}")
def plan_blocks(feeder: FeederRun, stage: str) -> list[int]:
    blocks = feeder.compute(stage, "count_blocks", stage)
    feeder.blocks[stage] = count(1), blocks
    return list(range(blocks))


@step(task_run_name="{stage} {feeder.job.feeder}, block {block}")
def compute_block(feeder: FeederRun, stage: str, block: int) -> None:
    feeder.compute(stage, "compute_block", stage, block)
    done, blocks = feeder.blocks[stage]
    feeder.run.watcher.working(feeder.job.feeder, stage, next(done), blocks)


@step(task_run_name="{stage} {feeder.job.feeder}, finish")
def finish_stage(feeder: FeederRun, stage: str) -> None:
    feeder.compute(stage, "join_blocks", stage)
    feeder.publish(stage)


@step(name="report", task_run_name="report {feeder.job.feeder}")
def draw_page(feeder: FeederRun) -> None:
    run, job = feeder.run, feeder.job
    status = feeder_status(job.workspace, job.feeder, job.network, job.ext_grid, run.planner.hashes)
    if run.planner.redraws(status):
        with feeder.workers.reserve(job.feeder) as call:
            call("draw_page", job, status)
        run.publish_page(job)


@step(name="batch", task_run_name="batch of {feeders[0].job.feeder} and others")
def study_batch(feeders: list[FeederRun]) -> list[FeederPlan]:
    """Return the plans of the feeders that turn out to need tasks of their own."""
    run, jobs = feeders[0].run, [feeder.job for feeder in feeders]
    with feeders[0].workers.reserve(jobs[0].feeder) as call:
        results = call("study_batch", jobs)
    return [plan for job, result in zip(jobs, results, strict=True) for plan in run.publish_from_batch(job, result)]
