"""Inverter controls and regulators in reverse flow, against OpenDSS and against finite differences."""

import numpy as np
import pytest

from models.network.pricing import Penalties
from tasks.inputs.network.opendss.replay import replayer
from tests.models.network.phases.test_against_opendss import assert_same_currents
from tests.models.network.phases.test_prices import differences
from tests.support.opendss import BASES, CODES, OpenDss, case_of, random_feeder, written
from tests.support.studies import evaluate, hourly

CURVES = """New XYCurve.vv npts=6 xarray=[.5 .92 .98 1.0 1.06 1.5] yarray=[1 1 0 0 -1 -1]
New XYCurve.vw npts=4 xarray=[.5 1.01 1.07 1.5] yarray=[1 1 0.1 0.1]
New Loadshape.noon npts=1 mult=[0.9]
"""
SUNNY = f"""{CODES}{CURVES}New Line.trunk bus1=sub bus2=a linecode=oh3 length=12 units=km
New Load.town bus1=a kv=12.47 kw=400 pf=0.95
New Load.farm bus1=a.2 phases=1 kv=7.2 kw=200 pf=0.95
New Line.spur bus1=a bus2=b linecode=oh3 length=2 units=km normamps=100
{{}}
{BASES}New InvControl.i vvc_curve1=vv voltwatt_curve=vw deltaq_factor=.1 deltap_factor=.1
~ varchangetolerance=1e-6 activepchangetolerance=1e-6 voltagechangetolerance=1e-7 {{}}
"""
PV = "New PVSystem.p bus1=b kv=12.47 kva=4000 pmpp=4000 yearly=noon "
INVERTERS = [
    (PV, "mode=voltvar"),
    (PV, "mode=voltvar refreactivepower=varmax monvoltagecalc=max"),
    (PV + "kva=3650", "mode=voltvar refreactivepower=varmax"),
    (PV + "kva=3650 wattpriority=yes", "mode=voltvar refreactivepower=varmax monvoltagecalc=min"),
    (PV + "kvarmaxabs=1200 conn=delta", "mode=voltvar refreactivepower=varmax"),
    (PV, "mode=voltvar monbus=[a.1 a.2.3] monbusesvbase=[7200 12470]"),
    (PV + "pf=0.98", "mode=voltwatt"),
    (PV + "kvar=300", "mode=voltwatt voltwattyaxis=pavailablepu"),
    (PV + "kva=5000 kvarmax=500 kvarmaxabs=500", "combimode=vv_vw refreactivepower=varmax voltwattyaxis=kvaratingpu"),
    (PV + "\nNew PVSystem.q bus1=a.1 phases=1 kv=7.2 kva=900 pmpp=900 yearly=noon", "combimode=vv_vw"),
    (PV + "\nNew PVSystem.q bus1=a.1.2 phases=1 conn=delta kv=12.47 kva=900 pmpp=900 yearly=noon", "mode=voltvar"),
    (PV + "\nNew Storage.s bus1=a kv=12.47 kwrated=900 kva=900", "mode=voltvar derlist=[storage.s]"),
]


def assert_derivatives(case, sites):
    network, point, price = case.network, case.operate(np.arange(1)), np.array([[40.0], [3.0]])
    prices, first = point.prices(price, Penalties(np.ones(len(network.conductors)))), np.array([0])
    conductor, site = point.current_a[:, 0].argmax(keepdims=True), sites[-1:]
    for ours, value in (
        (-prices.lmv, lambda at: price[:, 0] @ at.imported + at.overload_a.sum(axis=0)),
        (point.current_slopes(conductor, first), lambda at: at.current_a[conductor[0]]),
        (point.voltage_slopes(site, first), lambda at: at.voltage_pu[site[0]]),
    ):
        theirs = differences(case, value, sites, 2e-4)
        assert ours[:, sites, 0] == pytest.approx(theirs, rel=1e-3, abs=5e-4 * np.abs(theirs).max() + 2e-6)


@pytest.mark.parametrize(("units", "control"), INVERTERS, ids=range(len(INVERTERS)))
def test_inverters_settle_where_they_do_in_opendss_and_the_prices_follow(tmp_path, units, control):
    master = written(tmp_path, SUNNY.format(units, control))
    case = case_of(master, 1.0)
    theirs = OpenDss(master, "set maxcontroliter=2000 tolerance=1e-9 mode=yearly number=1", "solve")
    amps = case.network.conductors.worst(case.operate(np.arange(1)).current_a[:, 0])
    assert amps == pytest.approx(theirs.worst_amps(case.network), rel=1e-4)
    assert evaluate(master, until="scan").scan.attrs["audit"] == "agrees"
    assert_derivatives(case, np.arange(len(case.network.sites)))


def with_many_inverters(seed):
    """Steep curves on every primary bus and on a service, among regulators that may reverse."""
    rng, text = np.random.default_rng(seed), random_feeder(seed) + CURVES
    buses = [line.split()[2] for line in text.splitlines() if line.startswith("New Load.a")]
    for k, bus in enumerate(buses):
        text += f"New PVSystem.p{k} {bus} phases=1 kv=7.2 kva=600 pmpp={rng.integers(200, 700)} yearly=noon\n"
    return f"""{text}New PVSystem.roof bus1=drop.1.2 phases=1 conn=delta kv=0.24 kva=30 pmpp=25 yearly=noon
New InvControl.i combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax
BatchEdit RegControl.reg.* cogen=yes revvreg=122 revr=1 revx=1 revthreshold=20
"""


@pytest.mark.parametrize("seed", range(2))
def test_many_inverters_among_regulators(tmp_path, seed):
    master, loads = written(tmp_path, with_many_inverters(seed)), np.linspace(0.2, 1.0, 17)
    scan = evaluate(master, loads, until="scan").scan
    assert (scan.attrs["hours_unsolved"], scan.attrs["audit"]) == (0, "agrees")
    case = case_of(master, *loads)
    assert_derivatives(case, np.arange(0, len(case.network.sites), 5))


BACKWARDS = """Clear
New Circuit.t basekv=12.47 pu=1.03 bus1=s MVAsc3=200 MVAsc1=210
New Linecode.c nphases=3 r1=0.3 x1=0.6 r0=0.8 x0=1.9 units=km normamps=200
New Line.a bus1=s bus2=m linecode=c length=2 units=km
New Transformer.r phases=3 buses=[far m] kvs=[12.47 12.47] kvas=[10000 10000] xhl=0.1 %loadloss=0.01
New Line.b bus1=far bus2=end linecode=c length=2 units=km
New Load.x bus1=end kv=12.47 kw=4000 pf=0.95 vminpu=0.7
Set voltagebases=[12.47]
CalcV
New RegControl.r transformer=r winding=2 vreg=125 band=2 ptratio=60 revthreshold=50 revvreg=124 revband=2
"""
EXPORTING = BACKWARDS.replace("[far m]", "[m far]") + "Load.x.kw=-3000 vmaxpu=1.3\nSelect RegControl.r\n"
REVERSED = [
    BACKWARDS + "~ reversible=yes",
    BACKWARDS + "~ reversible=yes revr=-2 revx=-3",
    BACKWARDS + "~ reversible=yes revr=-2 revx=-3 r=2 x=3",
    BACKWARDS + "~ reversible=yes revneutral=yes",
    BACKWARDS + "~ vreg=120.2 band=3",
    BACKWARDS + "~ vreg=120.4 band=0.02\nLoad.x.kw=40",
    EXPORTING + "~ cogen=yes r=5 x=5 revvreg=121 revr=1",
    EXPORTING + "~ reversible=yes",
    EXPORTING + "~ reversible=yes revvreg=126 revband=6",
]


@pytest.mark.parametrize("text", REVERSED, ids=range(len(REVERSED)))
def test_regulators_in_reverse_flow(tmp_path, text):
    master = written(tmp_path, text)
    theirs, steps, centre = (
        OpenDss(master, "solve tolerance=1e-9"),
        *(case_of(master, 1.0, regulators=rule) for rule in ("steps", "centre")),
    )
    tap = theirs.taps(steps.network)[0]
    assert steps.operate(np.arange(1)).controls.item() == pytest.approx(tap)
    assert centre.operate(np.arange(1)).controls.item() == pytest.approx(tap, abs=1 / 120)
    assert (
        evaluate(master, until="scan", voltage_pu=(0.8, 1.2), ampacity_a={"a": 400, "b": 400}).scan.attrs["audit"]
        == "agrees"
    )
    assert_derivatives(centre, np.arange(len(centre.network.sites)))


def test_a_regulator_fed_from_its_load_side_leaves_no_undervoltage(tmp_path):
    scan = evaluate(written(tmp_path, REVERSED[0]), until="scan", regulators="steps").scan
    assert scan.import_kw.item() == pytest.approx(4142.0, rel=1e-4)
    assert [scan.min_voltage_pu.item(), scan.max_voltage_pu.item()] == pytest.approx([0.9898, 1.0281], abs=1e-4)


@pytest.mark.parametrize("law", ["model=3", "model=4 cvrwatts=0.7 cvrvars=3"])
def test_a_law_that_jumps_at_its_limit_collapses_no_hour(tmp_path, law):
    text = "Clear\nNew Circuit.t basekv=12.47 pu=1.0 bus1=n0 MVAsc3=200 MVAsc1=210\n" + "".join(
        f"New Line.l{k} bus1=n{k} bus2=n{k + 1} r1=0.18 x1=0.21 r0=0.36 x0=0.57 length=1\n"
        f"New Load.d{k} bus1=n{k + 1} kv=12.47 kw=240 pf=0.9 {law}\n"
        for k in range(30)
    )
    master, loads = written(tmp_path, text + BASES), np.linspace(0.2, 1.0, 161)
    point = case_of(master, *loads).operate(np.arange(len(loads)))
    assert point.solved.all()
    assert 1e3 * point.imported[0, 45] == pytest.approx(
        OpenDss(master, f"solve loadmult={loads[45]}").head_kw, rel=2e-3
    )


def heavy_feeder(folder, law):
    text = CODES + "".join(
        f"New Line.{b} bus1={a} bus2={b} linecode=oh3 length=10 units=km\n"
        f"New Load.{b} bus1={b} kv=12.47 kw=700 pf=0.9 {law}\n"
        f"New Load.{b}2 bus1={b}.1.2 phases=1 conn=delta kv=12.47 kw=100 pf=0.9 {law}\n"
        for a, b in (("sub", "a"), ("a", "b"), ("b", "c"))
    )
    return written(folder, text + BASES)


HEAVY = (30.0, 0.5, 12.0, 100.0, 1.0, 20.0)


@pytest.mark.parametrize(
    ("law", "loads"),
    [
        *((f"model={model}", HEAVY) for model in range(1, 6)),
        # Slopes are checked in the first hour. At 30 these laws have two solutions, which a difference may straddle.
        *((f"model={model}", (16.0, *HEAVY)) for model in (6, 7)),
        ("model=8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0]", HEAVY),
        ("model=1 vminpu=0.85", HEAVY),
        ("vminpu=0.8 vlowpu=0.3", HEAVY),
        # In these hours some load stands close to a jump in its law.
        ("model=6 pf=-0.9", (7.6, 19.4, 100.0)),
        ("model=7 vminpu=0.8 vlowpu=0.3", (100.0, 79.1)),
        ("model=8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.6]", (26.5, 57.9, 100.0)),
    ],
)
def test_an_hour_that_opendss_solves_is_no_collapse(tmp_path, law, loads):
    """The loads turn into impedances, in their fixed kVAr too. Light hours stand among the heavy."""
    master = heavy_feeder(tmp_path, law)
    case = case_of(master, *loads, load={"shape": hourly(*loads), "scale": 100})
    point = case.operate(np.arange(len(loads)))
    assert point.extremes.min_voltage_pu.min() < 0.1
    assert_same_currents(master, case, point, loads)
    assert_derivatives(case, np.arange(3, 12, 4))


def test_fixed_kvar_follows_the_shape_below_vlowpu(tmp_path):
    case = case_of(heavy_feeder(tmp_path, "model=6"), 1.0, load={"shape": hourly(1.0), "scale": 100})
    kva = case.operate(np.arange(1)).drawn_kva(0)
    assert kva.real / np.abs(kva) == pytest.approx(0.9)


@pytest.mark.parametrize("scale", [9, 100])
def test_the_audit_replays_fixed_kvar_below_vlowpu(tmp_path, scale):
    master, load = heavy_feeder(tmp_path, "model=7"), {"shape": hourly(1.0), "scale": scale}
    case = case_of(master, 1.0, load=load)
    with replayer(case.network) as opendss:
        assert opendss.solve(case.demand, 0, 1.0)
        head_kw = -opendss.dss.Circuit.TotalPower()[0]
    assert head_kw == pytest.approx(1e3 * case.operate(np.arange(1)).imported[0, 0], rel=2e-5)


@pytest.mark.parametrize("regulators", ["centre", "steps"])
def test_held_controls_stand_as_they_did(tmp_path, regulators):
    case = case_of(written(tmp_path, with_many_inverters(0)), 0.3, 1.0, regulators=regulators)
    network, before, hours = case.network, case.operate(np.arange(2)), np.array([1, 0, 1])
    der = np.zeros((2, len(network.sites), len(hours)))
    der[0, network.buses.name[network.sites.owner] == "n5", 1:] = -0.8
    held, free = (network.operate(case.demand, hours, der, held=given) for given in (before.settings[:, hours], None))
    assert held.settings == pytest.approx(before.settings[:, hours], abs=1e-12)
    assert free.settings != pytest.approx(held.settings, abs=1e-3)
    assert held.voltage_pu[:, 0] == pytest.approx(before.voltage_pu[:, 1], abs=1e-6)
    assert (held.voltage_pu - before.voltage_pu[:, hours])[:, 1:].min() < -0.01
