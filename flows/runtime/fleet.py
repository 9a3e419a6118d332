"""Many feeders at once. A mapped stage must wait to learn its blocks, so each feeder under way has a thread."""

import operator
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import TypeVar

from flows import steps
from flows.plan import FeederPlan
from flows.run import Run
from flows.runtime.batches import MOST_MODELS, in_batches, perhaps_quiet, run_batch
from flows.runtime.chain import Chain
from flows.runtime.runner import Runner, Upstream
from models.errors import LmvError, listing
from tasks.commands.jobs import cause
from tasks.inputs.catalog.names import folded
from tasks.store.freshness import FeederStatus

Item = TypeVar("Item")
T = TypeVar("T")


@dataclass(frozen=True)
class Fleet:
    run: Run
    runner: Runner

    def ingest(self) -> dict[str, Upstream]:
        """Read each network that needs it, which tells what feeders there are. The futures are by network."""
        self.run.watcher.planned(self.run.plans)
        networks: dict[str, list[FeederStatus]] = {}
        for plan in self.run.plans:
            if "ingest" in plan.steps and not plan.status.entry.batched:
                networks.setdefault(plan.status.network.name, []).append(plan.status)
        names = {folded(entry.name) for entry in self.run.planner.catalog.entries}
        return dict(zip(networks, self._each(lambda known: self._ingest(known, names), networks.values()), strict=True))

    def each_feeder(self, method: Callable[[Chain], None], after: dict[str, Upstream]) -> None:
        """In a large study, those with no need are finished in batches, and only the others come to `method`."""
        run, planner = self.run, self.run.planner
        networks = {plan.status.network.name: plan.status.network for plan in run.plans}
        statuses = planner.statuses(network for network in networks.values() if not network.batched)
        plans = [planner.plan(one) for one in statuses if planner.includes(one) and one.name not in run.failed]
        for plan in plans:
            plan.steps.pop("ingest", None)
        run.watcher.planned(plans + self._batched)

        plans = [plan for plan in plans if plan.has_work]
        chains = {plan.status.name: after.get(plan.status.network.name, []) for plan in plans}
        batches = in_batches(perhaps_quiet(plans), self.runner.at_once, MOST_MODELS)
        turn = {plan.status.name: number for number, batch in enumerate(batches) for plan in batch}
        screened = [Event() for _ in batches]

        def screen(batch: list[FeederPlan], ended: Event) -> None:
            try:
                ingested = [future for plan in batch for future in chains.pop(plan.status.name)]
                chains.update(run_batch(run, self.runner, batch, ingested))
            finally:
                ended.set()

        def study(plan: FeederPlan) -> None:
            if plan.status.name in turn:
                screened[turn[plan.status.name]].wait()
            if plan.status.name in chains:
                method(Chain(run, self.runner, plan, chains[plan.status.name]))

        # Chains begin while the last batches run, so that no worker is idle.
        plans.sort(key=lambda plan: turn.get(plan.status.name, -1))
        work = [partial(screen, *one) for one in zip(batches, screened, strict=True)]
        self._each(operator.call, work + [partial(study, plan) for plan in plans])

    def in_batches(self) -> None:
        self._each(partial(run_batch, self.run, self.runner, after=[]), in_batches(self._batched, self.runner.at_once))

    @property
    def _batched(self) -> list[FeederPlan]:
        return [plan for plan in self.run.plans if plan.status.entry.batched and plan.has_work]

    def _each(self, work: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
        with ThreadPoolExecutor(self.runner.at_once) as threads:
            try:
                return [future.result() for future in [threads.submit(copy_context().run, work, one) for one in items]]
            except BaseException:
                self.run.stopping.set()
                threads.shutdown(wait=False, cancel_futures=True)
                self.runner.halt()
                raise

    def _ingest(self, known: list[FeederStatus], entry_names: set[str]) -> Upstream:
        run, planner = self.run, self.run.planner
        entry, started = known[0].network, time.perf_counter()
        run.watcher.working(known[0].name, "ingest", 0, 1)
        ingested: Upstream = []
        try:
            ticket = steps.Ticket(replace(run.job(known[0]), entry=entry))
            ingested.append(self.runner.submit(steps.ingest, [], ticket=ticket))
            causes = ingested[0].result()
            _refuse_taken_names(entry.name, entry.feeder_names(list(causes)).values(), entry_names)
            planner.workspace.write_note("islands", entry.name, list(causes), run.scratch)
            found = planner.statuses([entry])
            if not any(map(planner.includes, found)):
                raise LmvError(
                    f"No feeder matches: its feeders are {listing(one.name for one in found)}. Correct --feeder."
                )
            for feeder in filter(planner.includes, found):
                if failure := causes[feeder.ext_grid]:
                    run.fail(run.job(feeder), "ingest", failure)
                elif "ingest" in planner.plan(feeder).steps:
                    run.publish(run.job(feeder), "ingest", time.perf_counter() - started)
        except Exception as error:
            for feeder in known if not run.stopping.is_set() else ():
                run.fail(run.job(feeder), "ingest", cause(error))
                run.journal.trace(error)
        for feeder in known:
            run.watcher.ended(feeder.name, "ingest")
        return ingested


def _refuse_taken_names(entry: str, feeders: Iterable[str], entry_names: set[str]) -> None:
    if taken := [name for name in feeders if name != entry and folded(name) in entry_names]:
        raise LmvError(f"Its island {taken[0]} has the name of another feeder. Rename one of them in the catalog.")
