"""The Prefect tasks. Each is a named call of one function in `tasks.commands.work`."""

from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE

from flows.runtime import workers
from tasks.commands import bodies
from tasks.commands.jobs import RETRY_DELAYS_S, Job, may_pass
from tasks.store.freshness import FeederStatus
from tasks.study.stages import STAGES


class Ticket:
    """A job in a wrapper that Prefect and Dask do not look into. They take a dataclass apart, field by field."""

    def __init__(self, job: Job, status: FeederStatus | None = None) -> None:
        self.job, self.status = job, status


def _call(body: Any, *arguments: Any) -> Any:
    return pool.call(body, *arguments) if (pool := workers.current.get()) else body(*arguments)


def _worth_retrying(task: Any, task_run: Any, state: Any) -> bool:
    return may_pass(state.data)


def _step(name: str, run_name: str) -> Any:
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
    return _call(bodies.ingest_network, ticket.job)


@_step("report", "report {ticket.job.feeder}")
def report(ticket: Ticket) -> None:
    _call(bodies.draw_page, ticket.job, ticket.status)


def _stage_tasks(stage: str) -> tuple[Task, Task, Task]:
    def begin(ticket: Ticket) -> int:
        return _call(bodies.begin, ticket.job, stage)

    def fill(ticket: Ticket, block: int) -> None:
        _call(bodies.fill_block, ticket.job, stage, block)

    def finish(ticket: Ticket) -> None:
        _call(bodies.finish, ticket.job, stage)

    return (
        _step(stage, f"{stage} {{ticket.job.feeder}}")(begin),
        _step(f"{stage} block", f"{stage} {{ticket.job.feeder}}, block {{block}}")(fill),
        _step(f"{stage} finish", f"{stage} {{ticket.job.feeder}}, finish")(finish),
    )


STAGE_TASKS = {stage: _stage_tasks(stage) for stage in list(STAGES)[1:]}
