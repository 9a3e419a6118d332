"""`lmv verify` on assets with no model, which it checks against the sum of their loads."""

import pytest

from tasks.commands import verify
from tasks.commands.plan import as_stored
from tasks.commands.work import stored_context
from tasks.store.workspace import Workspace
from tests.support.assets import SHAPE, utility
from tests.support.in_process import command, run
from tests.support.studies import hourly

ASSETS = """feeder,rating_mw,firm_rating_mw,peak_mw,parent,generation_mw
bank,30,15,16,,
north,8,,8.2,bank,
south,9,,7,bank,
solar,3,,1,,6
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = utility(tmp_path_factory.mktemp("assets"), ASSETS, generation={"shape": "sun"})
    hourly(*(SHAPE - 0.7) / 0.3).rename("sun").rename_axis("time").to_csv(study.folder / "sun.csv")
    study.set("datasets/sun", {"path": "sun.csv"})
    study.set("forecast", None)
    study.set("study/horizon", None)
    assert not run(study).failed
    return study


def test_a_firm_rating_and_an_overload_by_export_verify(study):
    printed = command(study, "verify", "--hours", "2")
    assert "All within tolerance" in printed and "pandapower" not in printed
    assert sum("overload left by DER" in line and "sum of loads" in line for line in printed.splitlines()) == 2


def test_a_wrong_overload_is_found(study, monkeypatch):
    def spoilt(*arguments):
        context = stored_context(*arguments)
        stored = context.result
        context.result = lambda stage: (
            scan.assign(overload_a=0.9 * scan.overload_a) if stage == "scan" else stored(stage)
        )
        scan = stored("scan")
        return context

    monkeypatch.setattr(verify, "stored_context", spoilt)
    for feeder in as_stored(study.catalog, None):
        differences = verify.verify_feeder(Workspace(study.results), feeder, None, 1)
        assert ("overload", "sum of loads") in [(one.check.name, one.against) for one in differences if not one.passes]
