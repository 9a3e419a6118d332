"""A wheel, installed outside the checkout: the demo is in it, and its schedule fires."""

import json
import os
import re
import signal
import site
import subprocess
import sys
import venv
from pathlib import Path

import httpx
import psutil
import pytest

from tests.support.processes import assert_all_gone, wait_for
from tests.support.studies import ROOT


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The command of an environment that has the wheel, and borrows only the dependencies from this one."""
    folder = tmp_path_factory.mktemp("installed")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    venv.create(folder / "env")
    python = folder / "env/bin/python"
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "--python",
            python,
            "install",
            "-q",
            "--no-deps",
            "--no-index",
            *folder.glob("*.whl"),
        ],
        check=True,
    )
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    where = subprocess.check_output([python, "-c", "import lmv; print(lmv.__file__)"], cwd=folder, text=True)
    assert Path(where).is_relative_to(packages)
    return python.with_name("lmv")


@pytest.mark.xdist_group("installed")
def test_init_writes_the_root_demo(installed, tmp_path):
    subprocess.run([installed, "init", "study"], cwd=tmp_path, check=True)
    for path in (ROOT / "data_catalog.yaml", *(ROOT / "data").iterdir()):
        assert (tmp_path / "study" / path.relative_to(ROOT)).read_bytes().endswith(path.read_bytes())


@pytest.mark.xdist_group("installed")
def test_the_schedule_fires(installed, study, undisturbed):
    (study.folder / "flows").mkdir()
    (study.folder / "flows/__init__.py").write_text("raise SystemExit('theirs')")
    assert "no study.schedule" in study.lmv("serve", code=2)
    study.set("study/schedule", "* * * * * */20")
    study.set("study/timezone", "Africa/Abidjan")
    quick = {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2", "PREFECT_RUNNER_POLL_FREQUENCY": "2"}
    with subprocess.Popen(
        [installed, "serve"],
        cwd=study.folder,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | quick,
    ) as server:
        try:
            address = next(
                found[1] for line in server.stdout if (found := re.search(r"Prefect UI: (http://127.0.0.1:\d+)", line))
            )
            (manifest,) = wait_for(lambda: list(study.results.glob("manifests/*.json")), server, seconds=300)
            outcome = next(line for line in server.stdout if "Z " in line)
            assert "<html" in httpx.get(address, follow_redirects=True).text
            deployments = httpx.post(f"{address}/api/deployments/filter").json()
            runs = httpx.post(f"{address}/api/flow_runs/filter").json()
            children = psutil.Process(server.pid).children(recursive=True)
        finally:
            server.send_signal(signal.SIGTERM)
            printed = server.communicate(timeout=90)[0]
    assert server.returncode == 0, printed
    assert re.fullmatch(r"[\d:TZ-]{20} Done\. Ran \d+ stages for 2 feeders\..*\n", outcome)
    assert_all_gone(children)
    assert json.loads(manifest.read_text())["outcome"] == "done"
    study.assert_same_numbers(undisturbed)
    assert (study.results / "report_files/hot.html").is_file()
    assert {one["entrypoint"].split(".")[-1] for one in deployments} == {
        "study",
        "ingest",
        "scan",
        "mcc",
        "price",
        "procure",
        "value",
        "decide",
        "report",
    }
    assert [plan["schedule"]["timezone"] for one in deployments for plan in one["schedules"]] == ["Africa/Abidjan"]
    assert sum(run["state_type"] in ("RUNNING", "PENDING") for run in runs) <= 1
