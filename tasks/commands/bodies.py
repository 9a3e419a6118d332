"""What a worker can be asked to do.

A function is sent to a worker by its module and name. These import the numerical libraries only when they are called,
so the process that runs the flow can pass them on without doing so.
"""

from tasks.commands.jobs import Done, Job, Order
from tasks.store.freshness import FeederStatus


def warm_up() -> None:
    from tasks.commands import work

    work.warm_up()


def ingest_network(job: Job) -> dict[int, str | None]:
    """By ext_grid: why the island has no case, or None."""
    from tasks.commands import work

    return work.ingest_network(job)


def begin(job: Job, stage: str) -> int:
    """The number of blocks still to fill. With none, the draft is finished."""
    from tasks.commands import work

    job.discard(stage)  # what an earlier try left
    return work.begin(job, stage)


def fill_block(job: Job, stage: str, block: int) -> None:
    from tasks.commands import work

    work.fill_block(job, stage, block)


def finish(job: Job, stage: str) -> None:
    from tasks.commands import work

    work.finish(job, stage)


def whole_stage(job: Job, stage: str) -> None:
    if blocks := begin(job, stage):
        for block in range(blocks):
            fill_block(job, stage, block)
        finish(job, stage)


def study_batch(first: Job, orders: list[Order]) -> list[Done]:
    """`first` only chooses the worker."""
    from tasks.commands import batch

    return batch.study_batch(orders)


def draw_page(job: Job, feeder: FeederStatus) -> None:
    from tasks.commands import work

    work.draw_page(job, feeder)
