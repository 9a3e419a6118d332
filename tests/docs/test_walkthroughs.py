"""The commands that the manual shows, run as they stand."""

import json
import subprocess
import sys

import pandas as pd
import pytest

from tasks.commands.demo import write_demo
from tests.support.manual import PAGES, assert_shown, block, blocks, follow
from tests.support.studies import ROOT, Study

pytestmark = pytest.mark.usefixtures("on_server", "one_worker")


def test_no_page_has_commands_that_are_not_run():
    """The README's are the install and the test command, and the benchmarks are not tests."""
    with_commands = {page.stem for page in PAGES if any(kind == "sh" for kind, _, _ in blocks(page))}
    assert with_commands == {"README", "benchmarks", "bids", "commands", "developer", "feeder", "outages", "screen"}


@pytest.mark.xdist_group("demo")
def test_the_demo_prints_the_readmes_table_and_the_commands_work_on_it(demo):
    assert_shown(block("README.md", "text"), demo.printed)
    follow("docs/commands.md", demo.folder)
    assert len(pd.read_parquet(demo.folder / "export/feeder1/lmv_by_time_node.parquet")) == 127 * 88


def test_the_readmes_python_runs():
    done = subprocess.run(
        [sys.executable, "-c", block("README.md", "python")], cwd=ROOT, text=True, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "p_lmv" in done.stdout


def test_a_system_is_screened(tmp_path):
    study = Study(follow("docs/screen.md", tmp_path))
    assert set(pd.read_csv(study.folder / "results/years.csv").case) == {"low", "high"}


def test_a_feeder_is_planned_and_its_bids_are_judged(tmp_path):
    folder = follow("docs/bids.md", follow("docs/feeder.md", tmp_path))
    accepted = pd.read_csv(next(folder.glob("award/elm/*.csv"))).groupby("bid").accepted_kw.max()
    assert accepted["Mill battery"] == 0


def test_a_developer_is_answered(tmp_path):
    folder = follow("docs/developer.md", tmp_path)
    nodes = json.loads((folder / "portal/nodes.geojson").read_text())["features"]
    (valley,) = (node["properties"] for node in nodes if node["properties"]["name"] == "valley")
    assert valley["levelized_value_of_battery"] == pytest.approx(104.98, abs=0.01)
    table = pd.read_csv(folder / "portal/maple/hosting_by_node_month_hour.csv").query("node_name == 'valley'")
    assert (len(table), table.load_kw.min()) == (288, pytest.approx(valley["firm_load_kw"]))


def test_outages_switching_and_voltages_reach_the_report_and_pass_verification(tmp_path):
    write_demo(tmp_path)
    follow("docs/outages.md", tmp_path)
    needs = pd.read_csv(tmp_path / "needs/needs.csv").set_index("feeder")
    assert needs.outage["substation"].notna().all()
    assert set(needs.need["substation"]) == {"overload", "unserved load"}
    assert needs.unserved_kw["substation"].max() == pytest.approx(4600, abs=1)
    assert list(needs.need["rural"]) == ["undervoltage", "overvoltage"]
    assert (needs.rating_mva["cigre"], needs.peak_season["cigre"]) == (pytest.approx(21), "summer")
    assert needs.deficiency_before_switching_a["ring"].max() > needs.peak_deficiency_a["ring"].max()
    parts = pd.read_csv(tmp_path / "needs/plan.csv").query("feeder == 'hybrid' and kind == 'wires'")
    assert set(parts.dropna(subset="in_service_year").item) == {"line:5", "line:35"}
    states = json.loads(Study(tmp_path).lmv("status", "-c", "needs.yaml", "--json"))
    assert {stage["state"] for feeder in states.values() for stage in feeder.values()} == {"fresh"}
    chosen = [word for name in ("rural", "cigre", "ring") for word in ("--feeder", name)]
    assert "All within tolerance" in Study(tmp_path).lmv("verify", "-c", "needs.yaml", "--hours", "2", *chosen)
