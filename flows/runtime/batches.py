"""Feeders too small to be worth a task each, such as the rows of a table of assets. One task takes many."""

from flows import steps
from flows.plan import FeederPlan
from flows.run import Run
from flows.runtime.runner import Runner
from tasks.commands.jobs import Done, Job, Order, WorkerLost, cause
from tasks.report.page_file import publish_page
from tasks.study.stages import REPORT

MOST_FEEDERS = 100  # in a batch: some seconds of work, which is all that an interrupted run loses


def in_batches(plans: list[FeederPlan], at_once: int) -> list[list[FeederPlan]]:
    """Every worker has some. Neighbours in a table tend to be alike, so they are dealt out like cards."""
    count = max(-(-len(plans) // MOST_FEEDERS), min(at_once, len(plans) // 10), 1)
    return [plans[first::count] for first in range(min(count, len(plans)))]


def run_batch(run: Run, runner: Runner, plans: list[FeederPlan]) -> None:
    if run.stopping.is_set():
        return
    orders = [Order(run.job(plan.status), tuple(plan.steps), bool(plan.steps) or plan.redraw) for plan in plans]
    try:
        done = runner.result(runner.submit(steps.batch, [], crate=steps.Crate(orders)))
    except Exception as error:
        if isinstance(error, WorkerLost) and len(plans) > 1:  # halving finds the feeder that takes a worker with it
            run_batch(run, runner, plans[::2])
            run_batch(run, runner, plans[1::2])
            return
        done = [Done({}, next(iter(order.stages), REPORT), cause(error)) for order in orders]
    for order, outcome in zip(orders, done, strict=True):
        _settle(run, order.job, outcome)
        for stage in order.stages:
            run.watcher.ended(order.job.feeder, stage)


def _settle(run: Run, job: Job, done: Done) -> None:
    """What a feeder finished is published, even if a later stage failed."""
    try:
        if done.seconds:
            run.publish_pack(job, done.seconds)
        if done.drawn:
            publish_page(job.draft(REPORT), job.workspace.result(job.feeder, REPORT))
            run.drawn.append(job.feeder)
    except OSError as error:
        stored = job.feeder in run.ran or not done.seconds
        done = Done({}, REPORT if stored else next(iter(done.seconds)), cause(error))
    if run.stopping.is_set() or not done.cause:
        return
    if done.failed_in == REPORT:
        run.failed[job.feeder] = f"Its page of the report failed. {done.cause}"
    else:
        run.fail(job, done.failed_in, done.cause)
