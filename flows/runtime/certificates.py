"""Prefect makes a client for every task, and each reads all trusted certificates: 30 ms, even for plain HTTP."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import certifi
from prefect.settings import PREFECT_API_SSL_CERT_FILE, PREFECT_API_URL, temporary_settings

LAST_LINE = "-----END CERTIFICATE-----"


@contextmanager
def fewest_certificates(scratch: Path) -> Iterator[None]:
    """A server on loopback with no TLS needs none, but the file must hold one."""
    url = urlsplit(PREFECT_API_URL.value() or "")
    if url.scheme != "http" or url.hostname not in ("127.0.0.1", "localhost", "::1"):
        yield
        return
    (path := scratch / "certificate.pem").write_text(f"{certifi.contents().partition(LAST_LINE)[0]}{LAST_LINE}\n")
    with temporary_settings({PREFECT_API_SSL_CERT_FILE: str(path)}):
        yield
