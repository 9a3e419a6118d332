"""The Prefect tasks. Each hands one function of `tasks.commands.bodies` to a worker."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, ParamSpec, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE

from flows.runtime.pools import call
from tasks.commands import bodies
from tasks.commands.jobs import RETRY_DELAYS_S, Done, Job, Order, may_pass
from tasks.store.freshness import FeederStatus

P = ParamSpec("P")
T = TypeVar("T")


class Ticket:
    """A job in a wrapper that Prefect does not look into. It takes a dataclass apart, field by field."""

    def __init__(self, job: Job, status: FeederStatus | None = None) -> None:
        self.job, self.status = job, status


class Crate:
    """The same for the orders of a batch."""

    def __init__(self, orders: list[Order]) -> None:
        self.orders, self.name = orders, f"{orders[0].job.feeder} and {len(orders) - 1} more"


def _worth_retrying(task: Any, task_run: Any, state: Any) -> bool:
    return may_pass(state.data)


def _step(name: str, run_name: str) -> Callable[[Callable[P, T]], Task[P, T]]:
    """`run_name` is a template, so a user's name is put into it as a value, and never as text."""
    return task(
        name=name,
        task_run_name=run_name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_DELAYS_S),
        retry_delay_seconds=RETRY_DELAYS_S,
        retry_condition_fn=_worth_retrying,
    )


@_step("ingest", "ingest {ticket.job.entry.name}")
def ingest(ticket: Ticket) -> dict[int, str | None]:
    return call(bodies.ingest_network, ticket.job)


@_step("report", "report {ticket.job.feeder}")
def report(ticket: Ticket) -> None:
    assert ticket.status
    return call(bodies.draw_page, ticket.job, ticket.status)


@_step("batch", "batch of {crate.name}")
def batch(crate: Crate) -> list[Done]:
    return call(bodies.study_batch, crate.orders[0].job, crate.orders)


class StageTasks(NamedTuple):
    whole: Task[[Ticket], None]
    begin: Task[[Ticket], int]
    fill: Task[[Ticket, int], None]
    finish: Task[[Ticket], None]


@cache
def of_stage(stage: str) -> StageTasks:
    run_name = f"{stage} {{ticket.job.feeder}}"

    @_step(stage, run_name)
    def whole(ticket: Ticket) -> None:
        return call(bodies.whole_stage, ticket.job, stage)

    @_step(stage, run_name)
    def begin(ticket: Ticket) -> int:
        return call(bodies.begin, ticket.job, stage)

    @_step(f"{stage} block", f"{run_name}, block {{block}}")
    def fill(ticket: Ticket, block: int) -> None:
        return call(bodies.fill_block, ticket.job, stage, block)

    @_step(f"{stage} finish", f"{run_name}, finish")
    def finish(ticket: Ticket) -> None:
        return call(bodies.finish, ticket.job, stage)

    return StageTasks(whole, begin, fill, finish)
