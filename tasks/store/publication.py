"""Publishing a working copy to its bucket: at the end of a run, and now and then during it."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Lock

from models.errors import Unfinished
from tasks.inputs.remote.bucket import Bucket, BucketError, WriteConflict, in_parallel
from tasks.store.background import every
from tasks.store.bundles import bundle, digest, is_store, state_of
from tasks.store.lease import RENEW_S, Lease
from tasks.store.plain_copy import PlainCopy
from tasks.store.working_copy import BUNDLES, INDEX, BucketIndex, WorkingCopy, working_copy

TRANSFERS = ".lmv/parcels/"  # on their way to and from Dask's workers


class Publication:
    def __init__(self, bucket: Bucket, copy: WorkingCopy, lease: Lease, scratch: Path) -> None:
        self.bucket, self.copy, self.scratch, self._lease = bucket, copy, scratch, lease
        self._index, self._lock = copy.pull(scratch), Lock()
        self._writers = self._index.unique, uuid.uuid4().hex  # the run that last wrote the index, and this one
        self._damaged = {self._index.items[item] for item in copy.lost}
        self._copied = dict(self._index.plain)
        self._take_stock()
        bucket.delete(bucket.listing(TRANSFERS))

    def _take_stock(self) -> None:
        tags = {name: info.tag for name, info in self.bucket.listing().items()}
        self._bundles = {name.removeprefix(BUNDLES) for name in tags if name.startswith(BUNDLES)} - self._damaged
        self._plain, self._cut_off = PlainCopy(self.bucket, tags, self._lease.renew), False

    def publish(self) -> None:
        """Send the bundles, then the index that names them, then the plain copy. A kill leaves each of them whole."""
        with self._lock:
            try:
                self._lease.renew(at_once=True)
                if was_cut_off := self._cut_off:  # a request that failed may have been carried out all the same
                    self._take_stock()
                self._cut_off, items = True, self.copy.items()
                sent = dict(zip(items, in_parallel(self._send, items), strict=True))
                self.copy.remember(self.scratch)
                self._write_index({item: name for item, name in sent.items() if name}, always=was_cut_off)
                self._copy_plainly()
                self._write_index(self._index.items)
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
    def _bundled(self, item: str) -> Iterator[tuple[Path, str | None]]:
        """Yield an item's bundle and its name. The name is None if the run replaced the item meanwhile."""
        path, file, name = self.copy.workspace.folder / item, self.scratch / uuid.uuid4().hex, None
        with suppress(FileNotFoundError):
            before, file = state_of(path), bundle(path, self.scratch)
            if before and before == state_of(path):
                self.copy.known[item] = (before, name := digest(file))
        try:
            yield file, name
        finally:
            file.unlink(missing_ok=True)

    def _send(self, item: str) -> str | None:
        """See that the bucket has a bundle of the item, and return its name."""
        if (known := self.copy.hash_of(item)) in self._bundles:
            return known
        with self._bundled(item) as (file, name):
            if name and name not in self._bundles:
                self.bucket.upload(BUNDLES + name, file)
                self._bundles.add(name)
        return name or self._index.items.get(item)

    def _write_index(self, items: dict[str, str], always: bool = False) -> None:
        def is_ours(old: bytes | None, age_s: float) -> bool:
            with suppress(ValueError):
                return old is None or BucketIndex.model_validate_json(old).unique in self._writers
            return False

        if always or (items, self._copied) != (self._index.items, self._index.plain):
            self._lease.renew()
            index = BucketIndex(unique=self._writers[1], items=items, plain=self._copied)
            self.bucket.replace(INDEX, index.model_dump_json().encode(), is_ours)
            self._index = index

    def _copy_plainly(self) -> None:
        """Bring the plain copy up to date. The summary and the report go last, so that all they tell of is there."""
        items, copied, plain = self._index.items, self._copied, self._plain
        ours = self._bundles | {name for name, _ in copied.values()}

        def put(item: str) -> None:
            with self._bundled(item) as (file, name):
                if name == items[item]:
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
def publishing(address: str) -> Iterator[Publication]:
    """Take the sole right to the bucket's folder, with a working copy that matches it."""
    bucket, copy = Bucket(address), working_copy(address)
    with copy.locked() as scratch:
        holder = copy.workspace.note("copy", "name") or uuid.uuid4().hex
        copy.workspace.write_note("copy", "name", holder, scratch)
        lease = Lease(bucket, holder)

        def renew() -> None:
            with suppress(BucketError, WriteConflict):  # publishing finds out
                lease.renew(at_once=True)

        try:
            with every(RENEW_S, renew):
                yield Publication(bucket, copy, lease, scratch)
        finally:
            with suppress(BucketError, WriteConflict):
                lease.release()
