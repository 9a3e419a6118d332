"""The sole right to publish to a folder in a bucket. A bucket frees no lock, so this one lapses unless renewed."""

import json
import socket
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from threading import Lock

from models.errors import LmvError
from tasks.inputs.remote.bucket import ABSENT, Bucket, WriteConflict

LEASE = ".lmv/lease.json"
RENEW_S = 15
LAPSE_S = 120


class Lease:
    def __init__(self, bucket: Bucket, holder: str) -> None:
        """Take the lease for a working copy. That copy is locked, so a lease in its name is that of a killed run."""
        self._bucket, self._holder, self._lock = bucket, holder, Lock()
        busy = f"Another run is writing to {bucket.address}"

        def is_free(old: bytes | None, age_s: float) -> bool:
            if _note(old).get("holder") not in (None, holder) and age_s < LAPSE_S:
                raise LmvError(
                    f"{busy}, from {_note(old).get('host')}. Wait for it, or set another study.output. "
                    f"If it was killed, its claim lapses within {LAPSE_S // 60} minutes."
                )
            return True

        try:
            self._write(holder, is_free)
        except WriteConflict:
            raise LmvError(f"{busy}. Wait for it, or set another study.output.") from None
        for wrong_tag in (ABSENT, f'"{"0" * 32}"'):
            with suppress(WriteConflict):
                bucket.swap(LEASE, b"{}", wrong_tag)
                raise LmvError(
                    f"The server of {bucket.address} ignores conditional writes, so two runs could both publish. "
                    "Upgrade it, or set study.output to a folder."
                )

    def renew(self, at_once: bool = False) -> None:
        """Renew the lease if that is due. Raise WriteConflict if another run has taken it over."""
        with self._lock:
            if at_once or time.time() - self._renewed > RENEW_S:
                self._write(self._holder, self._is_ours)

    def release(self) -> None:
        with self._lock:
            self._write(None, self._is_ours)

    def _is_ours(self, old: bytes | None, age_s: float) -> bool:
        return _note(old).get("holder") == self._holder

    def _write(self, holder: str | None, may_replace: Callable[[bytes | None, float], bool]) -> None:
        note, now = {"holder": holder, "host": socket.gethostname(), "unique": uuid.uuid4().hex}, time.time()
        self._bucket.replace(LEASE, json.dumps(note).encode(), may_replace)
        self._renewed = now


def _note(data: bytes | None) -> dict[str, str]:
    try:
        return dict(json.loads(data or b"{}"))
    except (ValueError, TypeError):
        return {}
