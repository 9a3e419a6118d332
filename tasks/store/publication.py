"""Publishing a working copy to its bucket: at the end of a run, and now and then during it."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Lock, Thread

from models.errors import LmvError, Unfinished
from tasks.inputs.remote.bucket import ABSENT, Bucket, BucketError, ConditionalObject, WriteConflict, in_parallel
from tasks.store.bundles import bundle, digest
from tasks.store.lease import RENEW_S, Lease
from tasks.store.plain_copy import PlainCopy, is_store
from tasks.store.working_copy import BUNDLES, INDEX, BucketIndex, WorkingCopy, state_of, working_copy

CHECKPOINT_S = 60  # about the most work that a killed run loses
TRANSFERS = ".lmv/parcels/"  # on their way to and from Dask's workers


class Publication:
    def __init__(self, bucket: Bucket, copy: WorkingCopy, lease: Lease, scratch: Path) -> None:
        self.bucket, self.copy, self.scratch, self._lease = bucket, copy, scratch, lease
        self._lock = Lock()
        tags = self._tags()
        self._index_object, self._index = ConditionalObject(bucket, INDEX, tags.get(INDEX, ABSENT)), copy.pull(scratch)
        self._damaged = {self._index.items[item] for item in copy.lost}
        self._copied = dict(self._index.plain)
        self._take_stock(tags)
        bucket.delete(name for name in tags if name.startswith(TRANSFERS))

    def _tags(self) -> dict[str, str]:
        return {name: info.tag for name, info in self.bucket.listing().items()}

    def _take_stock(self, tags: dict[str, str]) -> None:
        self._bundles = {name.removeprefix(BUNDLES) for name in tags if name.startswith(BUNDLES)} - self._damaged
        self._plain, self._cut_off = PlainCopy(self.bucket, tags, self._lease.renew), False

    def publish(self) -> None:
        """Send the bundles, then the index that names them, then the plain copy. A kill leaves each of them whole."""
        with self._lock:
            try:
                self._lease.renew(at_once=True)
                if self._cut_off:  # a request that failed may have been carried out all the same
                    self._take_stock(self._tags())
                self._cut_off, items = True, self.copy.items()
                sent = dict(zip(items, in_parallel(self._send, items), strict=True))
                self.copy.remember(self.scratch)
                self._commit({item: name for item, name in sent.items() if name})
                self._copy_plainly()
                self._commit(self._index.items)
                unused = self._bundles - set(self._index.items.values())
                self._lease.renew()
                self.bucket.delete(BUNDLES + name for name in unused)
                self._bundles, self._cut_off = self._bundles - unused, False
            except BucketError as error:
                raise Unfinished(f"The results are not all published. {error}") from None
            except WriteConflict:
                raise Unfinished(
                    f"Another run took over {self.bucket.address} while this one was out of touch, "
                    "so this one publishes no more. Run again once that has ended."
                ) from None

    @contextmanager
    def _bundled(self, item: str) -> Iterator[tuple[Path | None, str | None]]:
        """Yield an item's bundle and its name. Both are None if the run replaced the item meanwhile."""
        path, file = self.copy.workspace.folder / item, None
        before = state_of(path)
        with suppress(FileNotFoundError):
            file = bundle(path, self.scratch)
        try:
            if file and before and before == state_of(path):
                self.copy.known[item] = (before, name := digest(file))
                yield file, name
            else:
                yield None, None
        finally:
            if file:
                file.unlink()

    def _send(self, item: str) -> str | None:
        if (known := self.copy.hash_of(item)) in self._bundles:
            return known
        with self._bundled(item) as (file, name):
            if file and name and name not in self._bundles:
                self.bucket.upload(BUNDLES + name, file)
                self._bundles.add(name)
            return name or self._index.items.get(item)

    def _commit(self, items: dict[str, str]) -> None:
        if (items, self._copied) != (self._index.items, self._index.plain) or self._index_object.unanswered:
            self._lease.renew()
            index = BucketIndex(unique=uuid.uuid4().hex, items=items, plain=self._copied)
            self._index_object.write(index.model_dump_json().encode())
            self._index = index

    def _copy_plainly(self) -> None:
        """The summary and the report go last, so that all they tell of is there."""
        items, copied, plain = self._index.items, self._copied, self._plain
        ours = self._bundles | {name for name, _ in copied.values()}

        def put(item: str) -> None:
            with self._bundled(item) as (file, name):
                if file and name == items[item]:
                    plain.put(item, file, ours)
                    copied[item] = (items[item], plain.state(item))

        due = [item for item in items if item[0] != "." and copied.get(item) != (items[item], plain.state(item))]
        in_parallel(put, [item for item in due if "/" in item])
        in_parallel(put, [item for item in due if "/" not in item])
        for item in copied.keys() - items.keys() - set(self.copy.lost):
            if copied[item][1] == plain.state(item) or is_store(item):
                plain.remove(item)
            del copied[item]

    @contextmanager
    def checkpoints(self, complain: Callable[[str], None]) -> Iterator[None]:
        def checkpoint() -> None:
            try:
                self.publish()
            except (LmvError, OSError) as error:
                complain(f"{error} The run goes on.")

        with _every(CHECKPOINT_S, checkpoint):
            yield


@contextmanager
def _every(seconds: float, work: Callable[[], None]) -> Iterator[None]:
    stop = Event()

    def repeat() -> None:
        while not stop.wait(seconds):
            work()

    thread = Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def publishing(address: str) -> Iterator[Publication]:
    """Take the sole right to the bucket's folder, with a working copy that matches it."""
    bucket, copy = Bucket(address), working_copy(address)
    with copy.locked() as scratch:
        holder = copy.workspace.note("copy", "name") or uuid.uuid4().hex
        copy.workspace.write_note("copy", "name", holder, scratch)
        lease = Lease(bucket, holder)
        lease.take()

        def renew() -> None:
            with suppress(BucketError, WriteConflict):  # publishing finds out
                lease.renew(at_once=True)

        try:
            with _every(RENEW_S, renew):
                yield Publication(bucket, copy, lease, scratch)
        finally:
            with suppress(BucketError, WriteConflict):
                lease.release()
