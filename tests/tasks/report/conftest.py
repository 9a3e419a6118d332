import json
import os
import shutil

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from tests.support import networks
from tests.support.names import FORMULA, ODD, TAG
from tests.support.studies import Study
from tests.tasks.report.mixed_study import mixed_study


@pytest.fixture(scope="session")
def reported(tmp_path_factory):
    """Its tests share the xdist group `report`."""
    from tests.support.in_process import run  # this file may load before Prefect is pointed away from the user's home

    study, net = Study(tmp_path_factory.mktemp("reported")).create(), networks.chain()
    net.bus["name"], net.line["name"] = ["root", FORMULA, TAG, "far end"], [TAG, FORMULA, None]
    study.save_network("hot", net)
    net.bus["geo"] = [
        json.dumps({"type": "Point", "coordinates": [7.8 + k / 100, 48.3 + k * k / 100]}) for k in range(4)
    ]
    study.save_network("placed", net)
    cool = networks.chain(amps=(400, 400, 400))  # in feet, on North Carolina's grid
    cool.bus["geo"] = [json.dumps({"coordinates": [2_000_000, 3000 * k]}) if k < 3 else None for k in range(4)]
    study.save_network("cool", cool)
    sun = pd.read_csv(study.folder / "load.csv").assign(load=500).rename(columns={"load": "GHI (W/m2)"})
    sun.to_csv(study.folder / "sun.csv", index=False)
    study.set("datasets/sun", {"path": "sun.csv"})
    study.set("study/horizon", {"years": 2, "growth": 0.02, "discount_rate": 0.07})
    study.set("resources", {"pv": {"profile": "sun"}, TAG: {"kind": "battery"}, FORMULA: {"kind": "ev"}})
    study.set("feeders/hot/scenarios", {TAG: {}, FORMULA: {"max_kw": 1, "max_kvar": 1}})
    study.set("feeders/hot/portfolio", [{"resource": TAG, "node": "far end", "kw": 300}])
    study.set(f"feeders/{ODD}", {"network": "placed.json", "project": {"cost": 90000}})
    study.set("feeders/unpriced", {"network": "hot.json"})
    run(study)
    return study


@pytest.fixture(scope="session", params=range(*map(int, os.environ.get("LMV_REPORT_SEEDS", "1:2").split(":"))))
def mixed(tmp_path_factory, request):
    """Its tests share the xdist group `mixed`."""
    from tests.support.in_process import run

    pytest.importorskip("opendssdirect")
    study = mixed_study(tmp_path_factory.mktemp("mixed"), request.param)
    assert not run(study).failed
    study.outcome = run(study, feeders=("fork",), until="sensitivity")
    assert not study.outcome.failed
    return study


@pytest.fixture(scope="module")
def browser():
    if not (chromium := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("Chromium is not installed")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def tab(browser):
    """A page that must log no error, open no dialog, and ask for nothing but files."""
    page, faults = browser.new_context(offline=True).new_page(), []
    page.set_default_timeout(120_000)
    page.on("console", lambda message: faults.append(message.text) if message.type in ("error", "warning") else None)
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on(
        "request", lambda request: None if request.url.startswith(("file:", "data:")) else faults.append(request.url)
    )
    yield page
    page.context.close()
    assert faults == []
