import os
import shutil
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

from tasks.inputs.network.opendss.library import load_opendss
from tests.support.buckets import bucket, s3_client, s3_server  # noqa: F401
from tests.support.studies import Study

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """No test reaches the Prefect server or the database of whoever runs it.

    Prefect reads its settings when it is imported, which is as tests are collected and before any fixture.
    """
    patch, home = pytest.MonkeyPatch(), tempfile.TemporaryDirectory(prefix="prefect-", ignore_cleanup_errors=True)
    for name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE"):
        patch.delenv(name, raising=False)
    patch.setenv("PREFECT_HOME", home.name)
    config.add_cleanup(home.cleanup)
    config.add_cleanup(patch.undo)
    if find_spec("opendssdirect"):  # before a test imports it the plain way
        load_opendss()


@pytest.fixture(scope="session")
def prefect_url():
    """One real server for the tests that need not start their own."""
    from flows.runtime.server import PrefectApi

    with PrefectApi().in_use() as url:
        yield url


@pytest.fixture
def on_server(prefect_url, monkeypatch):
    monkeypatch.setenv("PREFECT_API_URL", prefect_url)


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path / "study").create()


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, prefect_url):
    """The small study, run once. Read it, but do not change it."""
    study = Study(tmp_path_factory.mktemp("undisturbed")).create()
    study.printed = study.lmv("run", env={"PREFECT_API_URL": prefect_url})
    return study


@pytest.fixture
def finished(undisturbed, tmp_path, on_server):
    return Study(shutil.copytree(undisturbed.folder, tmp_path / "finished"))


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """As a new user runs it, on the embedded server. Its tests share the xdist group `demo`."""
    study = Study(tmp_path_factory.mktemp("demo"))
    study.lmv("init", ".")
    study.printed = study.lmv("run")
    return study


@pytest.fixture
def one_worker(monkeypatch):
    """Each worker takes seconds to start, so tests that are not about workers start one."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


@pytest.fixture(params=["native", "highs", "gurobi"])
def engine(request):
    if request.param == "gurobi":
        pytest.importorskip("gurobipy")
    return request.param


@pytest.fixture(scope="session")
def reference_data():
    if not (folder := os.environ.get("LMV_REFERENCE_DATA")):
        pytest.skip("LMV_REFERENCE_DATA is not set")
    return Path(folder)
