"""Which stages must run, and why."""

import glob
import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path

from models.errors import LmvError, listing, suggestion
from models.solvers.choice import ENGINES
from tasks.inputs.catalog.contents import Catalog, Entry
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.hashes import Hashes
from tasks.report.page_file import page_key, page_state
from tasks.store.freshness import FeederStatus, State, entry_status
from tasks.store.working_copy import working_copy
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT, STAGES, known_stage, lacks_stage, stages_of, up_to


@dataclass(frozen=True)
class Selection:
    feeders: tuple[str, ...] = ()  # globs; none means all
    from_stage: str | None = None
    until: str | None = None
    only: str | None = None
    force: bool = False

    def __post_init__(self) -> None:
        if self.only and (self.from_stage or self.until):
            raise LmvError("--only goes with neither --from nor --until. Give one or the others.")
        first, last = known_stage(self.only or self.from_stage or "ingest"), known_stage(self.last)
        if last != first and last in up_to(first):
            raise LmvError(f"{first} comes after {last}. Swap --from and --until.")
        if first not in up_to(last):
            raise LmvError(f"{last} does not rest on {first}. Leave out --from or --until.")

    @property
    def last(self) -> str:
        return self.only or self.until or REPORT

    def forces(self, stage: str) -> bool:
        first = self.only or self.from_stage
        return (stage == REPORT or first in up_to(stage)) if first else self.force


def as_glob(asked: str, entries: set[str]) -> str:
    """A feeder's own name is no glob: `a[1]` and `a[1]-2` do not select `a1`."""
    if asked in entries:
        return glob.escape(asked)
    entry, _, island = asked.rpartition("-")
    return f"{glob.escape(entry)}-{island}" if entry in entries else asked


def matches(pattern: str, feeder: FeederStatus) -> bool:
    """The name of an entry selects all its islands. Those of a network not yet read may have any number."""
    if any(fnmatchcase(name, pattern) for name in (feeder.name, feeder.entry.name)):
        return True
    stem, _, island = pattern.rpartition("-")
    unread = feeder.ext_grid is None and (island.isdigit() or island == "*")
    return unread and fnmatchcase(feeder.entry.name, stem)


@dataclass(frozen=True)
class FeederPlan:
    status: FeederStatus
    steps: dict[str, str]  # the stages to run, each with its reason
    blocked: str = ""  # what must run first
    redraw: bool = False  # its page of the report, even if no stage runs

    @property
    def has_work(self) -> bool:
        return bool(self.steps) or self.redraw


class Planner:
    def __init__(self, catalog: Catalog, selection: Selection) -> None:
        self.catalog, self.selection = catalog, selection
        self.workspace = Workspace(catalog.output)
        if catalog.bucket:
            working_copy(catalog.bucket).refresh()
        self.hashes = Hashes(self.workspace.note("cache", "hashes"))
        entries = {entry.name for entry in catalog.entries}
        self._globs = {asked: as_glob(asked, entries) for asked in selection.feeders}

    def includes(self, feeder: FeederStatus) -> bool:
        return not self._globs or any(matches(pattern, feeder) for pattern in self._globs.values())

    def statuses(self, entries: Iterable[Entry] | None = None) -> list[FeederStatus]:
        chosen = self.catalog.entries if entries is None else entries
        return [status for entry in chosen for status in entry_status(self.workspace, entry, self.hashes)]

    def selected(self, statuses: list[FeederStatus]) -> list[FeederStatus]:
        for asked, pattern in self._globs.items():
            if not any(matches(pattern, status) for status in statuses):
                raise LmvError(
                    f"No feeder matches `{asked}`. {suggestion(asked, (status.name for status in statuses))}"
                )
        return [status for status in statuses if self.includes(status)]

    def plans(self, statuses: list[FeederStatus]) -> list[FeederPlan]:
        plans = [self.plan(status) for status in self.selected(statuses)]
        if not any(self.has_last_stage(plan.status) for plan in plans):
            raise LmvError(lacks_stage(self.selection.last))
        if all(plan.blocked for plan in plans):
            raise LmvError(*(f"{plan.status.name}: {plan.blocked}" for plan in plans[:10]))
        return plans

    def first_has_work(self) -> bool:
        patterns = self._globs.values() or ["*"]
        asked = (entry for entry in self.catalog.entries if any(fnmatchcase(entry.name, name) for name in patterns))
        return any(self.plan(status).has_work for status in self.statuses(islice(asked, 1)))

    def plan(self, status: FeederStatus) -> FeederPlan:
        selection, steps = self.selection, {}
        if not self.has_last_stage(status):
            return FeederPlan(status, {})
        for name, stage in status.stages.items():
            if name not in up_to(selection.last) or stage.state is State.NEEDS_COST:
                continue
            if stage.state is not State.FRESH:
                steps[name] = f"{stage.state}, {stage.why}" if stage.why else str(stage.state)
            elif selection.forces(name):
                steps[name] = "fresh, but asked for"
        if selection.last not in (*status.stages, REPORT) and status.stages["mcc"].state is not State.NEEDS_COST:
            steps[selection.last] = "asked for"
        if selection.only and (earlier := [name for name in steps if name != selection.only]):
            if selection.only not in STAGES:  # the report says of each feeder how far it has come
                return FeederPlan(status, {}, redraw=self.redraws(status))
            needed = f"{earlier[0]} is {steps[earlier[0]].rstrip('.')}"
            command = f"lmv run --until {earlier[-1]}{self.flags([status.name])}"
            return FeederPlan(
                status, {}, f"{selection.only} needs {listing(earlier)}, and {needed}. First run `{command}`."
            )
        return FeederPlan(status, steps, redraw=self.redraws(status))

    def has_last_stage(self, status: FeederStatus) -> bool:
        return self.selection.last in (*stages_of(status.entry.settings), REPORT)

    def redraws(self, status: FeederStatus) -> bool:
        is_due = self.selection.forces(REPORT) or page_state(self.workspace, status) is not State.FRESH
        return is_due and page_key(status) is not None

    def flags(self, feeders: list[str]) -> str:
        """Return the flags that lead a later command to this catalog and these feeders."""
        words = [] if self.catalog.is_default else ["-c", self.catalog.address]
        if len(feeders) <= 5:
            words += [word for name in feeders for word in ("--feeder", name)]
        if self.catalog.engine:
            words += ["--engine", self.catalog.engine]
        return f" {shlex.join(words)}".rstrip()


def as_stored(catalog: Path, feeder: list[str] | None) -> list[FeederStatus]:
    """Return the selected feeders, each under whichever engine made its results."""
    feeders: dict[str, FeederStatus] = {}
    for engine in (None, *ENGINES):
        planner = Planner(load_catalog(catalog, engine), Selection(tuple(feeder or ())))
        for status in planner.selected(planner.statuses()):
            if status.name not in feeders or status.stages["scan"].state is State.FRESH:
                feeders[status.name] = status
        if all(status.stages["scan"].state is State.FRESH for status in feeders.values()):
            break
    return list(feeders.values())
