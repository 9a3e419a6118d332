"""zarr hands each read, write and codec call to a pool of threads. With a worker on every core, that only costs."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import zarr


class _AtOnce(ThreadPoolExecutor):
    """asyncio takes no other kind of executor."""

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        done: Future[Any] = Future()
        try:
            done.set_result(work(*arguments, **options))
        except Exception as error:
            done.set_exception(error)
        return done


def keep_zarr_on_one_thread() -> bool:
    """For processes that are ours alone. Returns whether it was done.

    zarr has no public way to this. If the way in is gone, or zarr no longer works so, it keeps its threads.
    """
    try:
        from zarr.core.sync import sync
    except ImportError:
        return False

    async def use(executor: ThreadPoolExecutor) -> None:
        asyncio.get_running_loop().set_default_executor(executor)

    try:
        sync(use(_AtOnce()))
        trial = zarr.create_array({}, shape=(2,), chunks=(1,), dtype="i1")
        trial[:] = 1
        return bool(trial[1] == 1)
    except Exception:
        with suppress(Exception):
            sync(use(ThreadPoolExecutor()))
        return False
