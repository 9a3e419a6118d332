"""One feeder's way through its stages: what is passed over, what is published, and how it fails alone."""

import time
from collections.abc import Callable

from flows import steps
from flows.plan import FeederPlan
from flows.run import Run
from flows.runtime.runner import Runner, Upstream
from tasks.commands.jobs import cause
from tasks.report.page_file import publish_page
from tasks.store.freshness import feeder_status, needs_cost
from tasks.store.records import read_record
from tasks.study.stages import REPORT


class Chain:
    """A stage is published before the next is submitted, as that reads it from the output folder."""

    def __init__(self, run: Run, runner: Runner, plan: FeederPlan, ingested: Upstream) -> None:
        self.ingested = ingested
        self._run, self._runner, self._plan = run, runner, plan
        self._job = run.job(plan.status)
        self._ticket = steps.Ticket(self._job)
        self._unpriced = False

    def submit(self, stage: str, after: Upstream) -> Upstream:
        """The whole stage as one task."""
        return self._stage(stage, after, self._as_one)

    def map(self, stage: str, after: Upstream) -> Upstream:
        """A task that lays out the store, one for each of its blocks, and one that sums it up."""
        return self._stage(stage, after, self._in_blocks)

    def report(self, after: Upstream) -> None:
        run, job = self._run, self._job
        try:
            if self._halted:
                return
            now = feeder_status(job.workspace, job.feeder, self._plan.status.network, job.ext_grid, run.planner.hashes)
            if run.planner.redraws(now):
                self._runner.submit(steps.report, after, ticket=steps.Ticket(job, now)).result()
                publish_page(job.draft(REPORT), job.workspace.result(job.feeder, REPORT))
                run.drawn.append(job.feeder)
        except Exception as error:
            if not run.stopping.is_set():
                run.failed[job.feeder] = f"Its page of the report failed. {cause(error)}"
                run.journal.trace(error)

    @property
    def _halted(self) -> bool:
        return self._job.feeder in self._run.failed or self._run.stopping.is_set()

    def _stage(self, stage: str, after: Upstream, draft: Callable[[str, Upstream], Upstream]) -> Upstream:
        run, job, started = self._run, self._job, time.perf_counter()
        if stage not in self._plan.steps:
            return after
        try:
            if not self._halted and not self._unpriced:
                run.watcher.working(job.feeder, stage, 0, 1)
                after = draft(stage, after)
                run.publish(job, stage, time.perf_counter() - started)
                if stage == "scan":
                    self._unpriced = needs_cost(job.entry, read_record(job.workspace.result(job.feeder, stage)) or {})
        except Exception as error:
            job.discard(stage)
            if not run.stopping.is_set():
                run.fail(job, stage, cause(error))
                run.journal.trace(error)
        run.watcher.ended(job.feeder, stage)
        return after

    def _as_one(self, stage: str, after: Upstream) -> Upstream:
        whole = self._runner.submit(steps.of_stage(stage).whole, after, ticket=self._ticket)
        whole.result()
        return [whole]

    def _in_blocks(self, stage: str, after: Upstream) -> Upstream:
        runner, tasks = self._runner, steps.of_stage(stage)
        begun = runner.submit(tasks.begin, after, ticket=self._ticket)
        if not (count := begun.result()):
            return [begun]
        blocks = [runner.submit(tasks.fill, [begun], ticket=self._ticket, block=block) for block in range(count)]
        for done, block in enumerate(blocks, start=1):
            block.wait()  # for all, before a failure lets the draft go
            self._run.watcher.working(self._job.feeder, stage, done, count)
        for block in blocks:
            block.result()
        finished = runner.submit(tasks.finish, blocks, ticket=self._ticket)
        finished.result()
        return [finished]
