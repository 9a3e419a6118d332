"""The sole right to publish to a folder in a bucket. A bucket frees no lock, so this one lapses unless renewed."""

import json
import socket
import time
import uuid
from threading import Lock

from models.errors import LmvError
from tasks.inputs.remote.bucket import ABSENT, Bucket, ConditionalObject, WriteConflict

LEASE = ".lmv/lease.json"
RENEW_S = 15
LAPSE_S = 120


class Lease:
    """`holder` names a working copy. Its own lock is held, so a lease in its name is that of a run that was killed."""

    def __init__(self, bucket: Bucket, holder: str) -> None:
        self._bucket, self._holder, self._lock = bucket, holder, Lock()
        self._object, self._renewed = ConditionalObject(bucket, LEASE), 0.0

    def take(self) -> None:
        where = self._bucket.address
        busy = f"Another run is writing to {where}"
        if listed := self._bucket.listing(LEASE).get(LEASE):
            self._object, last = ConditionalObject(self._bucket, LEASE, listed.tag), self._last()
            if last.get("holder") not in (None, self._holder) and listed.age_s < LAPSE_S:
                raise LmvError(
                    f"{busy}, from {last.get('host')}. Wait for it, or set another study.output. "
                    f"If it was killed, its claim lapses within {LAPSE_S // 60} minutes."
                )
        try:
            self._write(self._holder)
        except WriteConflict:
            raise LmvError(f"{busy}. Wait for it, or set another study.output.") from None
        for wrong in (ABSENT, f'"{"0" * 32}"'):
            try:
                self._bucket.swap(LEASE, b"{}", wrong)
            except WriteConflict:
                continue
            raise LmvError(
                f"The server of {where} ignores conditional writes, so two runs could both publish. "
                "Upgrade it, or set study.output to a folder."
            )

    def renew(self, at_once: bool = False) -> None:
        """Renew the lease if that is due, which also proves that it is still ours."""
        with self._lock:
            if at_once or time.time() - self._renewed > RENEW_S:
                self._write(self._holder)

    def release(self) -> None:
        with self._lock:
            self._write(None)

    def _write(self, holder: str | None) -> None:
        note, now = {"holder": holder, "host": socket.gethostname(), "unique": uuid.uuid4().hex}, time.time()
        self._object.write(json.dumps(note).encode())
        self._renewed = now

    def _last(self) -> dict[str, str]:
        try:
            return dict(json.loads(self._bucket.read(LEASE) or b"{}"))
        except (ValueError, TypeError):
            return {}
