"""zarr hands each read, write and codec call to a pool of threads. With a worker on every core, that only costs."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from zarr.core.sync import sync


class _AtOnce(ThreadPoolExecutor):
    """asyncio takes no other kind of executor."""

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        done: Future[Any] = Future()
        try:
            done.set_result(work(*arguments, **options))
        except Exception as error:
            done.set_exception(error)
        return done


def keep_zarr_on_one_thread() -> None:
    """For processes that are ours alone."""

    async def on_its_loop() -> None:
        asyncio.get_running_loop().set_default_executor(_AtOnce())

    sync(on_its_loop())
