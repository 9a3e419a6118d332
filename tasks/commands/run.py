"""One run of a study: its lock, its plan, and the record of what happened."""

import logging
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from threading import Event

from models.errors import LmvError, counted, listing
from tasks.commands.jobs import RETRY_DELAYS_S, BatchResult, Job, cause, may_pass
from tasks.commands.journal import Journal, prune
from tasks.commands.plan import FeederPlan, Planner, Selection
from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.catalog.names import folded
from tasks.report.changes import Changes
from tasks.report.history import Baseline
from tasks.report.page_file import publish_page
from tasks.report.study_files import write_study_files
from tasks.report.summary import Row, summary_rows
from tasks.store.cache_keys import cache_keys, fingerprint, installed, stage_files
from tasks.store.commit import publish, publish_pack
from tasks.store.freshness import FeederStatus, read_through
from tasks.store.manifest import write_manifest
from tasks.store.publication import Publication, publishing
from tasks.study.stages import REPORT, STAGES


class Watcher:
    """Is told of progress, from several threads. This one does nothing."""

    def planned(self, plans: list[FeederPlan]) -> None:
        """These stages are still to run."""

    def working(self, feeder: str, stage: str, done: int, blocks: int) -> None:
        """A stage has begun, or has filled another block."""

    def progressed(self, feeder: str, stage: str, text: str) -> None:
        """A stage that is under way has logged a line."""

    def ended(self, feeder: str, stage: str) -> None:
        """A stage was published, failed or was dropped. This may be said more than once."""


@dataclass
class RunOutcome:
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
    outcome: RunOutcome | None = None
    publication: Publication | None = None  # if the results are kept in a bucket
    journal: Journal = field(init=False)

    def __post_init__(self) -> None:
        self.journal = Journal(self.planner.workspace.folder, self.started)

    @property
    def has_work(self) -> bool:
        return any(plan.has_work for plan in self.plans)

    def plans_after_ingest(self) -> list[FeederPlan]:
        """Plan again for the feeders that still have work, now that each network's islands are known."""
        planner = self.planner
        networks = {plan.status.network.name: plan.status.network for plan in self.plans}
        statuses = planner.statuses(network for network in networks.values() if not network.batched)
        plans = [
            planner.plan(status) for status in filter(planner.includes, statuses) if status.name not in self.failed
        ]
        for plan in plans:
            plan.steps.pop("ingest", None)
        plans += [plan for plan in self.plans if plan.status.entry.batched]
        self.watcher.planned(plans)
        return [plan for plan in plans if plan.has_work]

    def job(self, feeder: FeederStatus, stages: tuple[str, ...] = ()) -> Job:
        network, workspace = feeder.network, self.planner.workspace
        entries = (network, *network.islands.values())
        files = {file for entry in entries for stage in STAGES for file in stage_files(entry, stage)}
        hashes = {str(file): self.planner.hashes.of(file) for file in files}
        return Job(
            feeder.name,
            feeder.entry,
            feeder.ext_grid,
            cache_keys(feeder.entry, feeder.ext_grid, self.planner.hashes)
            if set(stages) - set(feeder.stages)
            else feeder.cache_keys,
            hashes,
            workspace,
            self.scratch,
            network,
            stages,
        )

    def began(self, feeder: str, stage: str) -> None:
        self.journal.detail(f"{feeder}: {stage} began")
        self.watcher.working(feeder, stage, 0, 1)

    def progressed(self, feeder: str, stage: str, text: str) -> None:
        self.journal.say(logging.INFO, f"{feeder}: {stage}: {text}")
        self.watcher.progressed(feeder, stage, text)

    def ended(self, job: Job) -> None:
        for stage in job.stages:
            self.watcher.ended(job.feeder, stage)

    def publish(self, job: Job, stage: str, seconds: float) -> None:
        _retried(publish, job.draft(stage), job.workspace.result(job.feeder, stage))
        self._note_published(job, {stage: seconds})

    def publish_page(self, job: Job) -> None:
        publish_page(job.draft(REPORT), job.workspace.result(job.feeder, REPORT))
        self.drawn.append(job.feeder)

    def publish_islands(self, job: Job, causes: dict[int, str | None], seconds: float) -> None:
        """Publish the case of each selected island of the job's network. `causes` says by ext_grid why one has none."""
        planner, network = self.planner, job.network
        for name in network.feeder_names(list(causes)).values():
            if name != network.name and folded(name) in self._entry_names:
                raise LmvError(f"Its island {name} has the name of another feeder. Rename one of them in the catalog.")
        planner.workspace.write_note("islands", network.name, list(causes), self.scratch)
        islands = planner.statuses([network])
        if not any(map(planner.includes, islands)):
            names = listing(island.name for island in islands)
            raise LmvError(f"No feeder matches: its feeders are {names}. Correct --feeder.")
        for island in filter(planner.includes, islands):
            assert island.ext_grid is not None
            if why := causes[island.ext_grid]:
                self.fail(self.job(island), "ingest", LmvError(why))
            elif "ingest" in planner.plan(island).steps:
                self.publish(self.job(island), "ingest", seconds)
        self.watcher.ended(job.feeder, "ingest")

    @cached_property
    def _entry_names(self) -> set[str]:
        return {folded(entry.name) for entry in self.planner.catalog.entries}

    def publish_from_batch(self, job: Job, result: BatchResult) -> None:
        """What a feeder finished is published, even if a later stage failed."""
        try:
            if not job.entry.batched:
                for stage, seconds in result.seconds.items():
                    self.publish(job, stage, seconds)
            elif result.seconds:
                _retried(publish_pack, job.pack_draft, job.workspace.pack(job.feeder))
                self._note_published(job, result.seconds)
            if result.drawn:
                self.publish_page(job)
            if result.cause:
                self.fail(job, result.failed_in, LmvError(result.cause))
        except OSError as error:
            unpublished = (stage for stage in result.seconds if stage not in self.ran.get(job.feeder, ()))
            self.fail(job, next(unpublished, REPORT), error)
        self.ended(job)

    def _note_published(self, job: Job, seconds: dict[str, float]) -> None:
        if (job.workspace.note("failures", job.feeder) or {}).get("stage") in seconds:
            job.workspace.drop_note("failures", job.feeder)
        self.ran.setdefault(job.feeder, {}).update({stage: round(taken, 3) for stage, taken in seconds.items()})
        self.journal.detail(*(f"{job.feeder}: {stage} took {taken:.2f} s" for stage, taken in seconds.items()))
        for stage in seconds:
            self.watcher.ended(job.feeder, stage)

    def fail(self, job: Job, stage: str, error: Exception) -> None:
        """Record a feeder's failure, unless it is only that the run is being stopped."""
        if self.stopping.is_set():
            return
        self.failed[job.feeder] = why = f"{'Its page of the report failed. ' * (stage == REPORT)}{cause(error)}"
        self.journal.say(logging.ERROR, f"{job.feeder}: failed in {stage}: {why}")
        self.journal.trace(error)
        if stage != REPORT:
            self.watcher.ended(job.feeder, stage)
            job.discard(stage)
            failure = {"stage": stage, "fingerprint": fingerprint(job.cache_keys[stage]), "cause": why}
            with suppress(OSError):  # on a full disk the stage still shows as stale or missing
                job.workspace.write_note("failures", job.feeder, failure, self.scratch)

    def _rows(self) -> list[Row]:
        return [row for feeder in self.statuses for row in summary_rows(feeder)]

    def write_report(self, rows: list[Row] | None = None) -> list[str]:
        """Write the files over all feeders, selected or not, and return the feeders that have no current page."""
        planner, workspace = self.planner, self.planner.workspace
        rows = rows or self._rows()
        workspace.write_note("cache", "hashes", planner.hashes.remembered, self.scratch)
        left_out, kept = write_study_files(planner.catalog, self.statuses, rows, self.scratch)
        notes = [f"A file that was not as lmv last wrote it is kept as {path.name}." for path in kept]
        self.notes += notes
        self.journal.say(logging.WARNING, *notes)
        return left_out

    def conclude(self, interrupted: bool = False) -> RunOutcome:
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
        outcome = RunOutcome(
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

    def _log_end(self, outcome: RunOutcome, interrupted: bool) -> None:
        journal, unsaid = self.journal, outcome.failed.keys() - self.failed.keys()
        journal.say(
            logging.WARNING, *(f"{feeder.name}: {note}" for feeder in outcome.feeders for note in feeder.warnings)
        )
        journal.say(
            logging.ERROR, *(f"{name}: failed: {why}" for name, why in outcome.failed.items() if name in unsaid)
        )
        journal.say(logging.WARNING, *(f"{change.feeder}: {change.text}" for change in outcome.changes.verdicts))
        if interrupted:
            journal.say(logging.ERROR, "Interrupted. What was finished is stored, and the next run goes on from it.")
        else:
            journal.say(logging.ERROR if outcome.failed else logging.INFO, outcome.in_words)


def _retried(move: Callable[[Path, Path], None], draft: Path, target: Path) -> None:
    """A virus scanner may hold a file for a moment."""
    for delay_s in RETRY_DELAYS_S:
        try:
            return move(draft, target)
        except OSError as error:
            if not may_pass(error):
                raise
            time.sleep(delay_s)
    return move(draft, target)


def _finds_damage(planner: Planner, plans: list[FeederPlan]) -> bool:
    """Read through the results that the run will build on, so that it mends any damage and does not fail on it."""
    read = [(plan, read_through(planner.workspace, plan.status, plan.steps)) for plan in plans if plan.has_work]
    return any(status.stages != plan.status.stages for plan, status in read)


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
