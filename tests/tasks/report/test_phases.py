"""An unbalanced feeder through a whole run, with seasons, a voltage project and real DERs."""

import numpy as np
import pandas as pd
import pytest

from tasks.commands.plan import as_stored
from tasks.commands.verify import PROBED_LMV, verify_feeder
from tasks.store.workspace import Workspace
from tests.support.stored import store_scaled
from tests.support.studies import ROOT, Study

pytest.importorskip("opendssdirect")
pytestmark = pytest.mark.xdist_group("phases")


@pytest.fixture(scope="module")
def study(tmp_path_factory, prefect_url):
    study, maple = Study(tmp_path_factory.mktemp("phases")).create(), {"network": str(ROOT / "data/maple.dss")}
    each = {
        "project": {"cost": 450000, "voltage_cost": 20000},
        "voltage_pu": [0.978, 1.05],
        "seasons": {"summer": {"months": [7], "ampacity_a": {"getaway": 350}}},
        "portfolio": [{"resource": "battery", "node": "orchard", "kw": 30}],
    }
    study.set("study", {"start": "2021-07-01 06:00", "end": "2021-07-01 13:00"})
    study.set("resources", {"battery": {"hours": 4}})
    study.set("feeders", {"each": maple | each, "mean": maple | {"phases": "balanced", "root_voltage": "source"}})
    study.lmv("run", "--workers", 1, env={"PREFECT_API_URL": prefect_url})
    return study


def test_a_need_names_its_phase_and_the_equivalent_does_not_deny_it(study):
    needs = pd.read_csv(study.results / "needs.csv").set_index("asset_name")
    assert needs.phase.to_dict() == dict.fromkeys(("getaway", "main", "ridge", "orchard"), "b")
    assert needs.rating_a["getaway"] == 350
    assert study.summary()["each"]["status"] == "ok"
    assert study.summary()["mean"]["verdict"].startswith("Incomplete: one phase reaches about 114%")


def test_a_battery_is_worth_most_on_the_overloaded_phase(study):
    value = study.open("each", "value").swap_dims(node="node_name").p_value.sel(resource="battery").to_series()
    assert value["orchard"] > value["valley"] > max(value["dairy"], value["quarry"])


def test_the_map_follows_the_phase(study, tab):
    tab.goto((study.results / "report_files/each.html").as_uri())
    stored = study.open("each", "lmv").swap_dims(node="node_name")
    dearest = stored.isel(time=stored.max_p_lmv.to_numpy().argmax())
    names = [text.partition(" (")[0] for text in tab.evaluate("map.data[2].text")]
    for phase, values in (
        ("b", dearest.phase_p_lmv.sel(phase="b")),
        ("a", dearest.phase_p_lmv.sel(phase="a")),
        ("", dearest.p_lmv),
    ):
        tab.select_option("#phase", phase)
        shown = np.array(tab.evaluate("map.data[2].marker.color"), float)
        np.testing.assert_allclose(shown, values.sel(node_name=names), atol=0.02)
        assert bool(tab.evaluate("map.data[1].x.length")) == (phase != "a")
    assert "against OpenDSS" in tab.content()


def test_verify_probes_the_lmvs_in_opendss_and_sees_a_wrong_one(study, tmp_path):
    def verified():
        (feeder,) = as_stored(study.catalog, ["each"])
        return verify_feeder(Workspace(study.results), feeder, None, 2)

    found = verified()
    assert [(one.check.name, one.against, one.largest) for one in found if not one.passes] == []
    assert {one.against for one in found} == {"native", "OpenDSS"}
    store_scaled(study.results / "each/lmv.zarr", "phase_p_lmv", 1.01, tmp_path)
    assert not next(one for one in verified() if one.check is PROBED_LMV).passes
