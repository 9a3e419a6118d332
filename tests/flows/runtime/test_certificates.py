import ssl

import pytest
from prefect.settings import PREFECT_API_SSL_CERT_FILE, PREFECT_API_URL, temporary_settings

from flows.runtime.certificates import fewest_certificates


@pytest.mark.parametrize(
    ("url", "spared"),
    [("http://127.0.0.1:4200/api", True), ("https://127.0.0.1:4200/api", False), ("http://prefect.invalid/api", False)],
)
def test_only_plain_http_on_loopback_does_without_the_trusted_certificates(tmp_path, url, spared):
    with temporary_settings({PREFECT_API_URL: url, PREFECT_API_SSL_CERT_FILE: "ours.pem"}):
        with fewest_certificates(tmp_path):
            file = PREFECT_API_SSL_CERT_FILE.value()
        assert PREFECT_API_SSL_CERT_FILE.value() == "ours.pem"
    assert ssl.create_default_context(cafile=file).cert_store_stats()["x509"] == 1 if spared else file == "ours.pem"
