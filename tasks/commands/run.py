"""One run of a study: it holds the lock, publishes what the workers draft, and records what happened."""

import logging
import shlex
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import groupby
from pathlib import Path
from threading import Event
from typing import Any

from models.errors import LmvError, counted, listing
from tasks.commands.jobs import RETRY_DELAYS_S, BatchResult, IslandCauses, Job, cause, may_pass
from tasks.commands.journal import Journal
from tasks.commands.plan import FeederPlan, Planner, Selection
from tasks.inputs.catalog.contents import Catalog, Entry
from tasks.inputs.catalog.names import folded
from tasks.inputs.catalog.paths import relative_name
from tasks.report.changes import Changes
from tasks.report.history import Baseline
from tasks.report.page_file import publish_page
from tasks.report.study_files import write_study_files
from tasks.report.summary import summary_rows
from tasks.report.tables import Row
from tasks.store.background import every
from tasks.store.cache_keys import fingerprint, installed, stage_files
from tasks.store.commit import drop_unused_shapes, publish, publish_pack
from tasks.store.freshness import FeederStatus, State, read_through
from tasks.store.manifest import log_path, prune, write_manifest
from tasks.store.publication import Publication, publishing
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT, STAGES

CHECKPOINT_S = 60  # between publications to a bucket: about the most work that a killed run loses


class Watcher:
    """An observer of a run's progress, which is called from several threads. This one does nothing."""

    def planned(self, plans: list[FeederPlan]) -> None:
        """These stages are to run. A feeder may be planned again, once its network has been read."""

    def working(self, feeder: str, stage: str, done: int, blocks: int) -> None:
        """A stage has begun, or has filled another block."""

    def progressed(self, feeder: str, stage: str, text: str) -> None:
        """A stage that is under way has logged a line."""

    def ended(self, feeder: str, *stages: str) -> None:
        """These stages were published, failed or were dropped. This may be said more than once."""


@dataclass
class RunOutcome:
    output: Path
    log: Path
    feeders: list[FeederStatus]  # those selected, as they stand after the run
    ran: dict[str, dict[str, float]]  # seconds by feeder and stage
    drawn: int  # pages
    failed: dict[str, str]  # the cause, by feeder
    resume: str  # the command that tries the failed feeders again
    unreported: list[str]  # feeders with no current page
    notes: list[str]  # warnings that concern the run, and no one feeder
    changes: Changes  # since the run before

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


class Run:
    def __init__(self, planner: Planner, scratch: Path, watcher: Watcher, publication: Publication | None) -> None:
        """Plan the run. There is a `publication` if the results are kept in a bucket."""
        self.planner, self.scratch, self.watcher, self.publication = planner, scratch, watcher, publication
        self.catalog, self.workspace, self.started = planner.catalog, planner.workspace, time.time()
        self.statuses = planner.statuses()
        self.plans = planner.plans(self.statuses)
        # The results that the run builds on are read through, so that it mends any damage and does not fail on it.
        busy = [plan for plan in self.plans if plan.has_work]
        if [read_through(self.workspace, plan.status, plan.steps) for plan in busy] != [plan.status for plan in busy]:
            self.statuses = planner.statuses()
            self.plans = planner.plans(self.statuses)
        self._rows = {feeder.name: summary_rows(feeder) for feeder in self.statuses}
        self.has_work = any(plan.has_work for plan in self.plans)
        self.baseline, self.journal = Baseline.of(self.workspace), Journal(log_path(self.workspace, self.started))
        self.ran: dict[str, dict[str, float]] = {}
        self.failed: dict[str, str] = {}
        self.drawn, self.notes, self.stopping = list[str](), list[str](), Event()
        self.outcome: RunOutcome | None = None
        self._entry_names = {folded(entry.name) for entry in self.catalog.entries}

    @property
    def rows(self) -> list[Row]:
        return [row for feeder in self.statuses for row in self._rows[feeder.name]]

    def job(self, feeder: FeederStatus, stages: Iterable[str] = ()) -> Job:
        network = feeder.network
        hashes = {str(file): self.planner.hashes.of(file) for file in _files([network, *network.islands.values()])}
        return Job(
            feeder.name, network, feeder.ext_grid, tuple(stages), hashes, self.workspace, Workspace(self.scratch)
        )

    def remaining(self, network: Entry) -> list[FeederPlan]:
        """Plan again for the islands of a network, without what has run or failed already."""
        islands = filter(self.planner.includes, self.planner.statuses([network]))
        plans = [self.planner.plan(island) for island in islands if island.name not in self.failed]
        for plan in plans:
            for stage in self.ran.get(plan.status.name, ()):
                plan.steps.pop(stage, None)
        return plans

    def progressed(self, feeder: str, stage: str, text: str) -> None:
        self.journal.say(logging.INFO, f"{feeder}: {stage}: {text}")
        self.watcher.progressed(feeder, stage, text)

    def publish(self, job: Job, stage: str, seconds: float) -> None:
        _retried(publish, job.draft(stage), job.result(stage))
        self._note_published(job, {stage: seconds})

    def publish_page(self, job: Job) -> None:
        publish_page(job.draft(REPORT), job.result(REPORT))
        self.drawn.append(job.feeder)

    def publish_islands(self, job: Job, causes: IslandCauses, seconds: float) -> None:
        """Publish the case of each selected island of the job's network, or record why it has none."""
        planner, network = self.planner, job.network
        names = network.feeder_names(list(causes)).values()
        for name in names:
            if name != network.name and folded(name) in self._entry_names:
                raise LmvError(f"Its island {name} has the name of another feeder. Rename one of them in the catalog.")
        self.workspace.write_note("islands", network.name, list(causes), self.scratch)
        if not (islands := list(filter(planner.includes, planner.statuses([network])))):
            raise LmvError(f"No feeder matches: its feeders are {listing(names)}. Correct --feeder.")
        for island in islands:
            assert island.ext_grid is not None
            if why := causes[island.ext_grid]:
                self.fail(self.job(island), "ingest", LmvError(why))
            elif "ingest" in planner.plan(island).steps:
                self.publish(self.job(island), "ingest", seconds)
        self.watcher.ended(job.feeder, *(["ingest"] if job.feeder in names else job.stages))

    def publish_from_batch(self, job: Job, result: BatchResult) -> list[FeederPlan]:
        """Publish what a job has finished, even if a later stage failed, and return the plans for what is left.

        A feeder with a model gets tasks of its own for what is left, and they meet and report any error again.
        """
        try:
            if not job.entry.batched:
                if result.islands:
                    self.publish_islands(job, result.islands, result.seconds.pop("ingest"))
                for stage, seconds in result.seconds.items():
                    self.publish(job, stage, seconds)
            elif result.seconds:
                _retried(publish_pack, job.drafts.pack(job.feeder), self.workspace.pack(job.feeder))
                self._note_published(job, result.seconds)
            if result.drawn:
                self.publish_page(job)
        except (LmvError, OSError) as error:
            unpublished = (stage for stage in result.seconds if stage not in self.ran.get(job.feeder, ()))
            result = BatchResult(next(unpublished, REPORT), cause=cause(error))
        if job.entry.batched and result.cause:
            self.fail(job, result.stage, LmvError(result.cause))
        if job.entry.batched or result.finished:
            self.watcher.ended(job.feeder, *job.stages)
            return []
        # Unless this job read the network, its other islands have plans of their own.
        return [plan for plan in self.remaining(job.network) if result.islands or plan.status.name == job.feeder]

    def _note_published(self, job: Job, seconds: dict[str, float]) -> None:
        if (self.workspace.note("failures", job.feeder) or {}).get("stage") in seconds:
            self.workspace.drop_note("failures", job.feeder)
        self.ran.setdefault(job.feeder, {}).update({stage: round(taken, 3) for stage, taken in seconds.items()})
        self.journal.detail(f"{job.feeder}: " + ", ".join(f"{stage} took {s:.2f} s" for stage, s in seconds.items()))
        self.watcher.ended(job.feeder, *seconds)

    def fail(self, job: Job, stage: str, error: Exception) -> None:
        """Record a feeder's failure, unless it is only that the run is being stopped."""
        if self.stopping.is_set():
            return
        self.failed[job.feeder] = why = f"{'Its page of the report failed. ' * (stage == REPORT)}{cause(error)}"
        self.journal.say(logging.ERROR, f"{job.feeder}: failed in {stage}: {why}")
        self.journal.trace(error)
        self.watcher.ended(job.feeder, *job.cache_keys)
        if stage != REPORT:
            job.discard(stage)
            failure = {"stage": stage, "fingerprint": fingerprint(job.cache_keys[stage]), "cause": why}
            with suppress(OSError):  # on a full disk the stage still shows as stale or missing
                self.workspace.write_note("failures", job.feeder, failure, self.scratch)

    def write_report(self, under_way: bool = False) -> list[str]:
        """Write the files over all feeders, selected or not, and return the feeders that have no current page."""
        self.workspace.write_note("cache", "hashes", self.planner.hashes.remembered, self.scratch)
        left_out, kept = write_study_files(self.catalog, self.statuses, self.rows, self.scratch, under_way)
        notes = [f"A file that was not as lmv last wrote it is kept as {path.name}." for path in kept]
        self.notes += notes
        self.journal.say(logging.WARNING, *notes)
        return left_out

    def begin(self) -> None:
        catalog, journal = self.catalog, self.journal
        asked = " ".join(f"{key}={value}" for key, value in asdict(self.planner.selection).items() if value)
        journal.detail(f"lmv {installed('lmv')} runs {shlex.quote(catalog.address)} {asked}".rstrip())
        journal.say(logging.WARNING, *catalog.warnings)
        if self.publication and (lost := self.publication.copy.lost):
            journal.say(logging.WARNING, f"Damaged in {catalog.bucket}, or gone from it: {listing(lost)}.")
        steps = ((plan.status.name, *step) for plan in self.plans for step in plan.steps.items())
        journal.detail(*(f"{feeder}: {stage} is to run ({why})" for feeder, stage, why in steps))
        if self.has_work:  # should the run be killed, the report must not offer stale figures as current
            self.write_report(under_way=True)

    def checkpoint(self) -> None:
        """Publish to the bucket what has been finished so far."""
        assert self.publication
        try:
            self.publication.publish()
        except (LmvError, OSError) as error:
            self.journal.say(logging.WARNING, f"{error} The run goes on.")

    def conclude(self, interrupted: bool = False) -> RunOutcome:
        planner, catalog, journal = self.planner, self.catalog, self.journal
        worked_on = {plan.status.network.name for plan in self.plans if plan.has_work}
        self.statuses = [
            feeder
            for name, islands in groupby(self.statuses, lambda feeder: feeder.network.name)
            for feeder in (planner.statuses([next(islands).network]) if name in worked_on else islands)
        ]
        blocked = {plan.status.name: plan.blocked for plan in self.plans if plan.blocked}
        self._rows |= {
            feeder.name: summary_rows(feeder) for feeder in self.statuses if feeder.network.name in worked_on
        }
        failed = blocked | self.failed
        selected = [feeder for feeder in self.statuses if planner.includes(feeder) or feeder.name in failed]
        changes, results = self.baseline.against(
            catalog, planner.hashes, self.statuses, self.rows, self.started, self.scratch
        )
        about = {
            "outcome": "interrupted" if interrupted else "failed" if failed else "done",
            "selection": asdict(planner.selection),
            "changes": changes.headline if changes.before else "",
        }
        write_manifest(self.workspace, self.started, about | self._work_done(selected, failed), results, self.scratch)
        outcome = RunOutcome(
            output=self.workspace.folder,
            log=journal.path,
            feeders=selected,
            ran=self.ran,
            drawn=len(self.drawn),
            failed=failed,
            resume=f"lmv run{planner.flags(list(failed))}",
            unreported=self.write_report(),
            notes=self.notes,
            changes=changes,
        )
        journal.say(logging.WARNING, *(f"{feeder.name}: {note}" for feeder in selected for note in feeder.warnings))
        journal.say(logging.ERROR, *(f"{name}: failed: {why}" for name, why in blocked.items()))
        journal.say(logging.WARNING, *(f"{change.feeder}: {change.text}" for change in changes.verdicts))
        if interrupted:
            journal.say(logging.ERROR, "Interrupted. What was finished is stored, and the next run goes on from it.")
        else:
            journal.say(logging.ERROR if failed else logging.INFO, outcome.in_words)
        drop_unused_shapes(self.workspace.folder, self.started)
        if catalog.study.keep_runs:
            prune(self.workspace, catalog.study.keep_runs)
        if self.publication:
            self.publication.publish()
        self.outcome = outcome
        return outcome

    def _work_done(self, selected: list[FeederStatus], failed: dict[str, str]) -> dict[str, Any]:
        """Return what the manifest says of the feeders that ran or failed, and of their inputs."""
        touched = [feeder for feeder in selected if feeder.name in self.ran or feeder.name in failed]
        files = [self.catalog.path, *sorted(_files(feeder.entry for feeder in touched))]
        return {
            "inputs": {relative_name(file, self.catalog.path.parent): self.planner.hashes.of(file) for file in files},
            "feeders_left_alone": len(selected) - len(touched),
            "feeders": {
                feeder.name: {
                    "outcome": "failed" if feeder.name in failed else "done",
                    "cause": failed.get(feeder.name),
                    "seconds": self.ran.get(feeder.name, {}),
                    "fingerprints": {
                        name: stage.provenance.fingerprint
                        for name, stage in feeder.stages.items()
                        if stage.state is State.FRESH and stage.provenance
                    },
                }
                for feeder in touched
            },
        }


def _files(entries: Iterable[Entry]) -> set[Path]:
    return {file for entry in entries for stage in STAGES for file in stage_files(entry, stage)}


def _retried(move: Callable[[Path, Path], None], draft: Path, target: Path) -> None:
    """Publish a draft, and try again if that fails: a virus scanner may hold a file for a moment."""
    for delay_s in RETRY_DELAYS_S:
        try:
            return move(draft, target)
        except OSError as error:
            if not may_pass(error):
                raise
            time.sleep(delay_s)
    return move(draft, target)


@contextmanager
def open_run(
    catalog: Catalog, selection: Selection, watcher: Watcher, on_work: Callable[[], object] = lambda: None
) -> Iterator[Run]:
    """Lock the output folder and plan a run. `on_work` is called as soon as work is seen, and may be again."""
    planner = Planner(catalog, selection)
    if selection != Selection() and not planner.workspace.folder.exists():
        planner.plans(planner.statuses())  # a bad selection leaves no folder behind
    with ExitStack() as stack:
        publication = stack.enter_context(publishing(catalog.bucket)) if catalog.bucket else None
        scratch = publication.scratch if publication else stack.enter_context(planner.workspace.locked())
        if planner.first_has_work():
            on_work()
        if (run := Run(planner, scratch, watcher, publication)).has_work:
            on_work()
        try:
            run.begin()
            if publication:
                stack.enter_context(every(CHECKPOINT_S, run.checkpoint))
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
