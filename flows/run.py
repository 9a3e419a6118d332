"""One run of a study: its lock, its plan, and the record of what happened. Imports no Prefect."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from pathlib import Path
from threading import Event

from flows.plan import FeederPlan, Planner, Selection
from tasks.commands.jobs import RETRY_DELAYS_S, Job, may_pass
from tasks.inputs.catalog.contents import Catalog
from tasks.report.study_files import write_study_files
from tasks.report.summary import COLUMNS, Row, summary_rows, write_table
from tasks.store.freshness import FeederStatus, read_through
from tasks.store.manifest import write_manifest
from tasks.store.recipes import fingerprint, stage_files
from tasks.store.records import publish, publish_pack
from tasks.study.stages import STAGES


class Watcher:
    """Is told of progress, from several threads. This one does nothing."""

    def planned(self, plans: list[FeederPlan]) -> None:
        """These stages are still to run."""

    def working(self, feeder: str, stage: str, done: int, blocks: int) -> None:
        """A stage has begun, or has filled another block."""

    def ended(self, feeder: str, stage: str) -> None:
        """A stage was published, failed or was dropped."""


@dataclass
class Outcome:
    output: Path
    feeders: list[FeederStatus]  # those selected, as they stand after the run
    ran: dict[str, dict[str, float]]  # seconds by feeder and stage
    failed: dict[str, str]  # the cause, by feeder
    resume: str  # the command that tries the failed feeders again
    unreported: list[str]  # feeders with no current page
    drawn: int  # pages

    @property
    def rows(self) -> list[Row]:
        return [row for feeder in self.feeders for row in summary_rows(feeder)]


@dataclass
class Run:
    planner: Planner
    scratch: Path
    watcher: Watcher
    statuses: list[FeederStatus]
    plans: list[FeederPlan]
    started: float = field(default_factory=time.time)
    ran: dict[str, dict[str, float]] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    drawn: list[str] = field(default_factory=list)
    stopping: Event = field(default_factory=Event)
    outcome: Outcome | None = None

    @property
    def has_work(self) -> bool:
        return any(plan.has_work for plan in self.plans)

    def job(self, feeder: FeederStatus) -> Job:
        entries = (feeder.network, *feeder.network.islands.values())
        files = {file for entry in entries for stage in STAGES for file in stage_files(entry, stage)}
        hashes = {str(file): self.planner.hashes.of(file) for file in files}
        return Job(
            feeder.name, feeder.entry, feeder.ext_grid, feeder.recipes, hashes, self.planner.workspace, self.scratch
        )

    def publish(self, job: Job, stage: str, seconds: float) -> None:
        self._publish(job, {stage: seconds}, lambda: publish(job.draft(stage), job.workspace.result(job.feeder, stage)))

    def publish_pack(self, job: Job, seconds: dict[str, float]) -> None:
        self._publish(job, seconds, lambda: publish_pack(job.pack_draft, job.workspace.pack(job.feeder)))

    def _publish(self, job: Job, seconds: dict[str, float], move: Callable[[], None]) -> None:
        for delay_s in (*RETRY_DELAYS_S, None):
            try:
                move()
                break
            except OSError as error:  # such as a virus scanner that holds a file
                if delay_s is None or not may_pass(error):
                    raise
                time.sleep(delay_s)
        if (job.workspace.note("failures", job.feeder) or {}).get("stage") in seconds:
            job.workspace.drop_note("failures", job.feeder)
        self.ran.setdefault(job.feeder, {}).update({stage: round(taken, 3) for stage, taken in seconds.items()})

    def fail(self, job: Job, stage: str, cause: str) -> None:
        self.failed[job.feeder] = cause
        failure = {"stage": stage, "fingerprint": fingerprint(job.recipes[stage]), "cause": cause}
        with suppress(OSError):  # on a full disk the stage still shows as stale or missing
            job.workspace.write_note("failures", job.feeder, failure, self.scratch)

    def write_report(self) -> list[str]:
        """For all feeders, and not only those selected. Returns those that have no current page."""
        planner, workspace = self.planner, self.planner.workspace
        rows = [row for feeder in self.statuses for row in summary_rows(feeder)]
        write_table(workspace.folder / "summary.csv", COLUMNS, rows, self.scratch)
        workspace.write_note("cache", "hashes", planner.hashes.remembered, self.scratch)
        return write_study_files(planner.catalog, self.statuses, rows, self.scratch)

    def conclude(self, interrupted: bool = False) -> Outcome:
        planner, workspace = self.planner, self.planner.workspace
        if self.has_work:
            self.statuses = planner.statuses()
        failed = {plan.status.name: plan.blocked for plan in self.plans if plan.blocked} | self.failed
        selected = [feeder for feeder in self.statuses if planner.includes(feeder) or feeder.name in failed]
        about = {
            "outcome": "interrupted" if interrupted else "failed" if failed else "done",
            "selection": asdict(planner.selection),
        }
        write_manifest(planner.catalog, planner.hashes, selected, self.ran, failed, about, self.started, self.scratch)
        unreported, resume = self.write_report(), f"lmv run{planner.flags(list(failed))}"
        self.outcome = Outcome(workspace.folder, selected, self.ran, failed, resume, unreported, len(self.drawn))
        return self.outcome


current_run: ContextVar[Run | None] = ContextVar("current_run", default=None)


def _finds_damage(planner: Planner, plans: list[FeederPlan]) -> bool:
    """Read through the results that the run will build on, so that it mends any damage and does not fail on it."""
    read = [(plan, read_through(planner.workspace, plan.status, plan.steps)) for plan in plans if plan.has_work]
    return any(found.stages != plan.status.stages for plan, found in read)


@contextmanager
def open_run(catalog: Catalog, selection: Selection, watcher: Watcher) -> Iterator[Run]:
    planner = Planner(catalog, selection)
    if not planner.workspace.folder.exists():
        planner.plans(planner.statuses())  # a bad selection leaves no folder behind
    with planner.workspace.locked() as scratch:
        statuses = planner.statuses()
        plans = planner.plans(statuses)
        if _finds_damage(planner, plans):
            plans = planner.plans(statuses := planner.statuses())
        run = Run(planner, scratch, watcher, statuses, plans)
        if run.has_work:  # should the run be killed, the report must not offer stale figures as current
            run.write_report()
        token = current_run.set(run)
        try:
            yield run
        except KeyboardInterrupt:
            run.conclude(interrupted=True)
            raise
        finally:
            current_run.reset(token)
