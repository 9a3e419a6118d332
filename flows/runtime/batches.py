"""Feeders with too little work for a task in each stage: assets with no model, and those with no need."""

from flows import steps
from flows.plan import FeederPlan
from flows.run import Run
from flows.runtime.runner import Runner, Upstream
from tasks.commands.jobs import Done, Job, Order, WorkerLost, cause
from tasks.report.page_file import publish_page
from tasks.study.figures import ScanFigures
from tasks.study.stages import REPORT

MOST_ASSETS, MOST_MODELS = 100, 16  # in a batch: some seconds of work, which is all that an interrupted run loses
FEWEST = 10  # are worth a batch


def in_batches(plans: list[FeederPlan], at_once: int, most: int = MOST_ASSETS) -> list[list[FeederPlan]]:
    """Every worker has some. Neighbours in a table tend to be alike, so they are dealt out like cards."""
    count = max(-(-len(plans) // most), min(at_once, len(plans) // FEWEST), 1)
    return [plans[first::count] for first in range(min(count, len(plans)))]


def perhaps_quiet(plans: list[FeederPlan]) -> list[FeederPlan]:
    """Those not known to be overloaded. In a small study each feeder takes its chain, which is easier to follow."""
    scans = (plan.status.figures(ScanFigures) for plan in plans)
    found = [plan for plan, scan in zip(plans, scans, strict=True) if not (scan and scan.hours_overloaded)]
    return found if len(found) >= FEWEST else []


def run_batch(run: Run, runner: Runner, plans: list[FeederPlan], after: Upstream) -> dict[str, Upstream]:
    """The feeders that are handed back to take their chains, each with what that waits for."""
    if run.stopping.is_set():
        return {}
    orders = [
        Order(run.job(plan.status), tuple(plan.steps), bool(plan.steps) or plan.redraw, plan.status.network)
        for plan in plans
    ]
    try:
        done = (batch := runner.submit(steps.batch, after, crate=steps.Crate(orders))).result()
    except Exception as error:
        if not plans[0].status.entry.batched:
            return {plan.status.name: [] for plan in plans}
        if isinstance(error, WorkerLost) and len(plans) > 1:  # halving finds the feeder that takes a worker with it
            return run_batch(run, runner, plans[::2], after) | run_batch(run, runner, plans[1::2], after)
        done = [Done({}, next(iter(order.stages), REPORT), cause(error)) for order in orders]
    handed_back: dict[str, Upstream] = {}
    for order, outcome in zip(orders, done, strict=True):
        if outcome.handed_back:
            handed_back[order.job.feeder] = [batch]
            continue
        _settle(run, order.job, outcome)
        for stage in order.stages:
            run.watcher.ended(order.job.feeder, stage)
    return handed_back


def _settle(run: Run, job: Job, done: Done) -> None:
    """What a feeder finished is published, even if a later stage failed."""
    try:
        if not job.entry.batched:
            for stage, seconds in done.seconds.items():
                run.publish(job, stage, seconds)
        elif done.seconds:
            run.publish_pack(job, done.seconds)
        if done.drawn:
            publish_page(job.draft(REPORT), job.workspace.result(job.feeder, REPORT))
            run.drawn.append(job.feeder)
    except OSError as error:
        unpublished = (stage for stage in done.seconds if stage not in run.ran.get(job.feeder, ()))
        done = Done({}, next(unpublished, REPORT), cause(error))
    if run.stopping.is_set() or not done.cause:
        return
    if done.failed_in == REPORT:
        run.failed[job.feeder] = f"Its page of the report failed. {done.cause}"
    else:
        run.fail(job, done.failed_in, done.cause)
