"""Publishing a working copy to its bucket: at the end of a run, and now and then during it."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Lock, Thread

from models.errors import LmvError, Unfinished
from tasks.inputs.remote.bucket import ABSENT, Bucket, BucketError, Overtaken, side_by_side
from tasks.store.bundles import bundle, digest
from tasks.store.lease import RENEW_S, Lease
from tasks.store.plain_copy import PlainCopy, is_store
from tasks.store.working_copy import BUNDLES, INDEX, Index, WorkingCopy, state_of, working_copy

CHECKPOINT_S = 60  # about the most work that a killed run loses
PARCELS = ".lmv/parcels/"  # on their way to and from Dask's workers


class Publication:
    def __init__(self, bucket: Bucket, copy: WorkingCopy, lease: Lease, scratch: Path) -> None:
        self.bucket, self.copy, self.scratch, self._lease = bucket, copy, scratch, lease
        self._lock = Lock()
        tags = {name: one.tag for name, one in bucket.listing().items()}
        self._tag, self._index = tags.get(INDEX, ABSENT), copy.pull(scratch)
        self._bundles = {name.removeprefix(BUNDLES) for name in tags if name.startswith(BUNDLES)}
        self._bundles -= {self._index.items[item] for item in copy.lost}
        self._plain = PlainCopy(bucket, tags, lease.keep)
        bucket.delete(name for name in tags if name.startswith(PARCELS))

    def publish(self) -> None:
        """Bundles, then the index that names them, then the plain copy. A kill at any point leaves each whole."""
        with self._lock:
            try:
                self._lease.keep(at_once=True)
                items = self.copy.items()
                sent = dict(zip(items, side_by_side(self._send, items), strict=True))
                self.copy.remember(self.scratch)
                self._commit({item: made for item, made in sent.items() if made}, self._index.plain)
                self._commit(self._index.items, self._copy_plainly())
                unused = self._bundles - set(self._index.items.values())
                self._lease.keep()
                self.bucket.delete(BUNDLES + name for name in unused)
                self._bundles -= unused
            except BucketError as error:
                raise Unfinished(f"The results are not all published. {error}") from None
            except Overtaken:
                raise Unfinished(
                    f"Another run took over {self.bucket.address} while this one was out of touch, "
                    "so this one publishes no more. Run again once that has ended."
                ) from None

    @contextmanager
    def _bundled(self, item: str) -> Iterator[tuple[Path, str] | None]:
        """With its hash. None if the run replaced it meanwhile."""
        path, made = self.copy.workspace.folder / item, None
        before = state_of(path)
        with suppress(FileNotFoundError):
            made = bundle(path, self.scratch)
        try:
            if made and before and before == state_of(path):
                self.copy.known[item] = (before, found := digest(made))
                yield made, found
            else:
                yield None
        finally:
            if made:
                made.unlink()

    def _send(self, item: str) -> str | None:
        if (known := self.copy.hash_of(item)) in self._bundles:
            return known
        with self._bundled(item) as bundled:
            if not bundled:
                return self._index.items.get(item)
            if bundled[1] not in self._bundles:
                self.bucket.upload(BUNDLES + bundled[1], bundled[0])
                self._bundles.add(bundled[1])
            return bundled[1]

    def _commit(self, items: dict[str, str], plain: dict[str, tuple[str, str]]) -> None:
        if (items, plain) != (self._index.items, self._index.plain):
            self._lease.keep()
            index = Index(unique=uuid.uuid4().hex, items=items, plain=plain)
            self._tag, self._index = self.bucket.swap(INDEX, index.model_dump_json().encode(), self._tag), index

    def _copy_plainly(self) -> dict[str, tuple[str, str]]:
        """The summary and the report go last, so that all they tell of is there."""
        items, plain = self._index.items, self._index.plain.copy()

        def untouched(item: str) -> bool:
            return item in plain and plain[item][1] == self._plain.state(item)

        def put(item: str) -> None:
            with self._bundled(item) as bundled:
                if bundled and bundled[1] == items[item]:
                    self._plain.put(item, bundled[0], untouched(item))
                    plain[item] = (items[item], self._plain.state(item))

        due = [
            item
            for item, made in items.items()
            if not item.startswith(".") and plain.get(item) != (made, self._plain.state(item))
        ]
        side_by_side(put, [item for item in due if "/" in item])
        side_by_side(put, [item for item in due if "/" not in item])
        for item in plain.keys() - items.keys() - set(self.copy.lost):
            if untouched(item) or is_store(item):
                self._plain.remove(item)
            del plain[item]
        return plain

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
    """The sole right to the bucket's folder, with a working copy that matches it."""
    bucket, copy = Bucket(address), working_copy(address)
    with copy.locked() as scratch:
        holder = copy.workspace.note("copy", "name") or uuid.uuid4().hex
        copy.workspace.write_note("copy", "name", holder, scratch)
        lease = Lease(bucket, holder)
        lease.take()

        def renew() -> None:
            with suppress(BucketError, Overtaken):  # publishing finds out
                lease.keep(at_once=True)

        try:
            with _every(RENEW_S, renew):
                yield Publication(bucket, copy, lease, scratch)
        finally:
            with suppress(BucketError, Overtaken):
                lease.release()
