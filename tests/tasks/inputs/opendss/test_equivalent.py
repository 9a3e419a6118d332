"""A small model written here, against OpenDSS's own solution."""

import json

import numpy as np
import pytest

import lmv
from tasks.commands.plan import Planner, Selection
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.network.sources import load_network
from tests.support.studies import evaluate, hourly

pytest.importorskip("opendssdirect")

MODEL = """Clear
New Circuit.town basekv=12.47 pu=1.02 bus1=Sub MVAsc3=2000 MVAsc1=2100
/* New Line.nothing
*/
Redirect Parts\\LINES.dss  ! the case differs from the file's
New Transformer.RegA phases=1 buses=[sub.1 reg.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01 %loadloss=0.01 taps=[1 1.0125]
New Transformer.RegB like=RegA buses=[sub.2 reg.2]
New Transformer.RegC like=RegA buses=[sub.3 reg.3]
New Transformer.Pole phases=1 windings=3 xhl=2 xht=2 xlt=1.3 normhkva=25 %noloadloss=0.3
~ wdg=1 bus=lane.2 kv=7.2 kva=25 %r=0.6
~ wdg=2 bus=drop.1.0 kv=0.12 kva=25 %r=1.2
~ wdg=3 bus=drop.0.2 kv=0.12 kva=25 %r=1.2
Transformer.Pole.normhkva=27.5
New Line.Service drop.1.2 house.1.2 phases=2 rmatrix=[0.5|0.1 0.5] xmatrix=[0.4|0.3 0.4] len=0.03 units=km normamps=100
New Load.House bus1=house.1.2 phases=1 kv=0.24 kw=28 pf=0.97 vminpu=0.8 daily=day
New Load.Farm bus1=lane.2 phases=1 kv=7.2 kw=200 pf=0.9 vminpu=0.8
New Load.Mill bus1=mid kv=12.47 kw=2400 kvar=900 vminpu=0.8 daily=day
New Capacitor.Bank bus1=mid kv=12.47 kvar=300
New Line.Tie bus1=mid bus2=sub switch=y
Open Line.Tie 1
Set VoltageBases=[12.47 0.208]
calcv
"""
PARTS = """New Loadshape.day npts=24 interval=1 mult=(file=day.csv)
New Line.Trunk bus1=reg bus2=mid r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=9 c0=4 length=3 units=km normamps=300
New Line.Lane bus1=mid.2 bus2=lane.2 phases=1 rmatrix=[0.8] xmatrix=[0.7] length=2 units=km normamps=30
"""
DAY = np.linspace(0.31, 1.0, 24).round(2)


@pytest.fixture
def model(tmp_path):
    def write(more=""):
        folder = tmp_path / "a model (2)"
        (folder / "parts").mkdir(parents=True, exist_ok=True)
        (folder / "parts/lines.dss").write_text(PARTS)
        (folder / "parts/day.csv").write_text("\n".join(map(str, DAY)))
        (folder / "Master.dss").write_text(MODEL + more)
        return folder / "Master.dss"

    return write


def test_each_loading_is_that_of_opendss(model):
    net = load_network(str(model()))
    scan = evaluate(net, until="scan", root_voltage="source").scan
    loading = dict(zip(scan.branch_name.values, 100 * (scan.peak_current_a / scan.ampacity_a).values, strict=True))
    worst_phase = {
        name: percent
        for kind in ("line", "trafo")
        for name, percent in zip(net[kind].name, net[kind].opendss_loading_percent, strict=True)
    }
    assert list(loading) == ["trunk", "lane", "service", "rega", "pole"]
    for name in ("lane", "service", "pole"):
        assert loading[name] == pytest.approx(worst_phase[name], rel=0.01)
        assert loading[name] > 100
    assert scan.import_kw.item() == pytest.approx(scan.attrs["opendss_head_kw"], rel=1e-3)
    assert scan.attrs["balanced_worst_line_percent"] == pytest.approx(loading["service"])
    assert scan.attrs["audit"] == "agrees"


def test_load_shapes_are_carried_over(model):
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(load_network(str(model())), price=hourly(*[40] * 48), until="scan", root_voltage="source")
    assert result.scan.import_kw.values == pytest.approx(200 + 2428 * np.tile(DAY, 2), rel=0.015)
    assert any("Held at nameplate" in warning and "farm" in warning for warning in result.warnings)


def test_a_model_writes_no_file_and_runs_no_program(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    master = model(
        f"""Set DataPath="{tmp_path}/made" DemandInterval=yes Tracecontrol=yes Recorder=yes Log=yes editor=touch
New EnergyMeter.m Line.Trunk 1 action=save
New Monitor.watch Line.Trunk
New RegControl.a transformer=RegA winding=2 vreg=123 ptratio=60 debugt=yes
Edit Loadshape.day act=dblsave
Solve mode=yearly
DOScmd touch ran
sh voltages
Export currents "{tmp_path}/currents.csv"
Save circuit dir="{tmp_path}/saved"
Plot profile
"""
    )
    before = set(tmp_path.rglob("*"))
    assert len(load_network(str(master)).load) == 3
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("New Generator.g bus1=mid kw=5 userm=planted.dll", "line 23: `usermodel` would load a program"),
        ("reduce", "the command `reduce` is not supported"),
        ("New Isource.i bus1=mid amps=1", "Isource.i: this kind of element is not modelled"),
        ("Open Line.Trunk 1 2", "open on some phases only"),
        ("Redirect Master.dss", "too many Redirects"),
        ("Redirect gone.dss", "gone.dss does not exist"),
        ("New Line.x bus1=mid bus2=far linecode=none", "line 23: OpenDSS says"),
    ],
)
def test_refusals(model, more, message):
    with pytest.raises(lmv.LmvError, match=message):
        load_network(str(model(more)))


def test_every_file_of_the_model_is_in_its_fingerprint(model, study):
    study.set("feeders/hot/network", str(model()))

    def recipe():
        return Planner(load_catalog(study.catalog), Selection()).statuses()[0].cache_keys["ingest"]

    before = recipe()
    (model().parent / "parts/day.csv").write_text("1\n" * 24)
    assert recipe() != before


@pytest.mark.parametrize(("command", "expected"), [("BusCoords", [10.5, 20.0]), ("LatLongCoords", [20.0, 10.5])])
def test_coordinates_are_kept_for_the_map(model, command, expected):
    master = model(f"{command} places.csv\n")
    (master.parent / "places.csv").write_text(
        "! bus, x, y\nMID, 10.5, 20\nlane 3 4\nhouse, here, there\nelsewhere,1,1\nsub,nan,1\n"
    )
    geo = load_network(str(master)).bus.set_index("name").geo.dropna()
    assert sorted(geo.index) == ["lane", "mid"]
    assert json.loads(geo["mid"])["coordinates"] == expected
