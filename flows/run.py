"""One run of a study: its lock, its plan, and the record of what happened. Imports no Prefect."""

import logging
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from pathlib import Path
from threading import Event

from flows.journal import Journal, prune
from flows.plan import FeederPlan, Planner, Selection
from models.errors import LmvError, counted, listing
from tasks.commands.jobs import RETRY_DELAYS_S, Job, cause, may_pass
from tasks.inputs.catalog.contents import Catalog
from tasks.report.changes import Changes
from tasks.report.history import Baseline
from tasks.report.study_files import write_study_files
from tasks.report.summary import Row, summary_rows
from tasks.store.commit import publish, publish_pack
from tasks.store.freshness import FeederStatus, read_through
from tasks.store.manifest import write_manifest
from tasks.store.publication import Publication, publishing
from tasks.store.recipes import fingerprint, installed, stage_files
from tasks.study.stages import STAGES


class Watcher:
    """Is told of progress, from several threads. This one does nothing."""

    def planned(self, plans: list[FeederPlan]) -> None:
        """These stages are still to run."""

    def working(self, feeder: str, stage: str, done: int, blocks: int) -> None:
        """A stage has begun, or has filled another block."""

    def ended(self, feeder: str, stage: str) -> None:
        """A stage was published, failed or was dropped."""


class _Logged(Watcher):
    """Notes the progress in the run's log, and passes it on."""

    def __init__(self, run: "Run", watcher: Watcher) -> None:
        self._run, self._watcher = run, watcher

    def planned(self, plans: list[FeederPlan]) -> None:
        self._watcher.planned(plans)

    def working(self, feeder: str, stage: str, done: int, blocks: int) -> None:
        if not done:
            self._run.journal.detail(f"{feeder}: {stage} began")
        self._watcher.working(feeder, stage, done, blocks)

    def ended(self, feeder: str, stage: str) -> None:
        if (seconds := self._run.ran.get(feeder, {}).get(stage)) is not None:
            self._run.journal.detail(f"{feeder}: {stage} took {seconds:.2f} s")
        self._watcher.ended(feeder, stage)


@dataclass
class Outcome:
    output: Path
    feeders: list[FeederStatus]  # those selected, as they stand after the run
    ran: dict[str, dict[str, float]]  # seconds by feeder and stage
    failed: dict[str, str]  # the cause, by feeder
    resume: str  # the command that tries the failed feeders again
    unreported: list[str]  # feeders with no current page
    drawn: int  # pages
    log: Path
    notes: list[str] = field(default_factory=list, kw_only=True)  # warnings that concern the run, and no one feeder
    changes: Changes = field(default_factory=Changes, kw_only=True)  # since the run before

    @property
    def in_words(self) -> str:
        stages = sum(map(len, self.ran.values()))
        done = f"Ran {counted(stages, 'stage')}" if stages or self.failed else "Nothing to run"
        news = f" Since the run before: {self.changes.headline}" * self.changes.has_news
        if not self.failed:
            return f"Done. {done} for {counted(len(self.feeders), 'feeder')}.{news}"
        failed = f"{counted(len(self.failed), 'feeder')} failed: {listing(self.failed)}"
        return f"{failed}. {done}.{news} Resume with `{self.resume}`."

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
    baseline: Baseline
    started: float = field(default_factory=time.time)
    ran: dict[str, dict[str, float]] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    drawn: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    stopping: Event = field(default_factory=Event)
    outcome: Outcome | None = None
    publication: Publication | None = None  # if the results are kept in a bucket
    journal: Journal = field(init=False)
    _logged_failures: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.journal, self.watcher = Journal(self.planner.workspace.folder, self.started), _Logged(self, self.watcher)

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
        self._logged_failures.add(job.feeder)
        self.journal.say(logging.ERROR, f"{job.feeder}: failed in {stage}: {cause}")
        failure = {"stage": stage, "fingerprint": fingerprint(job.recipes[stage]), "cause": cause}
        with suppress(OSError):  # on a full disk the stage still shows as stale or missing
            job.workspace.write_note("failures", job.feeder, failure, self.scratch)

    def _rows(self) -> list[Row]:
        return [row for feeder in self.statuses for row in summary_rows(feeder)]

    def write_report(self, rows: list[Row] | None = None) -> list[str]:
        """For all feeders, and not only those selected. Returns those that have no current page."""
        planner, workspace = self.planner, self.planner.workspace
        rows = rows or self._rows()
        workspace.write_note("cache", "hashes", planner.hashes.remembered, self.scratch)
        left_out, kept = write_study_files(planner.catalog, self.statuses, rows, self.scratch)
        notes = [f"A file that was not as lmv last wrote it is kept as {path.name}." for path in kept]
        self.notes += notes
        self.journal.say(logging.WARNING, *notes)
        return left_out

    def conclude(self, interrupted: bool = False) -> Outcome:
        planner, workspace = self.planner, self.planner.workspace
        if self.has_work:
            self.statuses = planner.statuses()
        failed = {plan.status.name: plan.blocked for plan in self.plans if plan.blocked} | self.failed
        selected = [feeder for feeder in self.statuses if planner.includes(feeder) or feeder.name in failed]
        catalog, hashes, rows = planner.catalog, planner.hashes, self._rows()
        changes, results = self.baseline.against(catalog, hashes, self.statuses, rows, self.started, self.scratch)
        about = {
            "outcome": "interrupted" if interrupted else "failed" if failed else "done",
            "selection": asdict(planner.selection),
            "changes": changes.headline if changes.before else "",
        }
        write_manifest(catalog, hashes, selected, self.ran, failed, about, self.started, self.scratch, results)
        unreported, resume = self.write_report(rows), f"lmv run{planner.flags(list(failed))}"
        outcome = Outcome(
            workspace.folder,
            selected,
            self.ran,
            failed,
            resume,
            unreported,
            len(self.drawn),
            self.journal.path,
            notes=self.notes,
            changes=changes,
        )
        self._log_end(outcome, interrupted)
        prune(workspace.folder, planner.catalog.study.keep_runs)
        if self.publication:
            self.publication.publish()
        self.outcome = outcome
        return outcome

    def log_start(self) -> None:
        catalog, journal = self.planner.catalog, self.journal
        asked = " ".join(f"{key}={value}" for key, value in asdict(self.planner.selection).items() if value)
        journal.detail(f"lmv {installed('lmv')} runs {shlex.quote(catalog.address)} {asked}".rstrip())
        journal.say(logging.WARNING, *catalog.warnings)
        if self.publication and (lost := self.publication.copy.lost):
            journal.say(logging.WARNING, f"Damaged in {catalog.bucket}, or gone from it: {listing(lost)}.")
        steps = ((plan.status.name, *step) for plan in self.plans for step in plan.steps.items())
        journal.detail(*(f"{feeder}: {stage} is to run ({why})" for feeder, stage, why in steps))

    def _log_end(self, outcome: Outcome, interrupted: bool) -> None:
        journal, unsaid = self.journal, outcome.failed.keys() - self._logged_failures
        journal.say(logging.WARNING, *(f"{one.name}: {note}" for one in outcome.feeders for note in one.warnings))
        journal.say(
            logging.ERROR, *(f"{name}: failed: {why}" for name, why in outcome.failed.items() if name in unsaid)
        )
        journal.say(logging.WARNING, *(f"{one.feeder}: {one.text}" for one in outcome.changes.verdicts))
        if interrupted:
            journal.say(logging.ERROR, "Interrupted. What was finished is stored, and the next run goes on from it.")
        else:
            journal.say(logging.ERROR if outcome.failed else logging.INFO, outcome.in_words)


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
    with ExitStack() as stack:
        publication = stack.enter_context(publishing(catalog.bucket)) if catalog.bucket else None
        scratch = publication.scratch if publication else stack.enter_context(planner.workspace.locked())
        statuses = planner.statuses()
        plans = planner.plans(statuses)
        if _finds_damage(planner, plans):
            plans = planner.plans(statuses := planner.statuses())
        run = Run(planner, scratch, watcher, statuses, plans, Baseline.of(planner.workspace), publication=publication)
        run.log_start()
        stack.callback(current_run.reset, current_run.set(run))
        try:
            if run.has_work:  # should the run be killed, the report must not offer stale figures as current
                run.write_report()
            if publication:
                stack.enter_context(publication.checkpoints(lambda text: run.journal.say(logging.WARNING, text)))
            yield run
        except KeyboardInterrupt:
            if not run.outcome:
                run.conclude(interrupted=True)
            raise
        except BaseException as error:
            run.journal.say(logging.ERROR, f"Stopped. {cause(error) if isinstance(error, Exception) else ''}".rstrip())
            run.journal.trace(error)
            with suppress(LmvError, OSError):
                if publication:  # for the sake of the log, and of the stages that were finished
                    publication.publish()
            raise
