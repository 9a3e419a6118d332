"""The power flow and the controls, against OpenDSS run on the script as it is written."""

from dataclasses import replace

import numpy as np
import pytest

import lmv
from models.network.pricing import Penalties
from models.status import HourStatus
from tasks.study import audit
from tests.support.opendss import BASES, CODES, TRUNK, OpenDss, case_of, random_feeder, written
from tests.support.studies import evaluate, hourly, said

MODELS = (
    "ieee/13Bus/IEEE13Nodeckt.dss",
    "ieee/34Bus/ieee34Mod1.dss",
    "ieee/37Bus/ieee37.dss",
    "ieee/123Bus/IEEE123Master.dss",
    "ieee/8500-Node/Master-unbal.dss",
    "epri/ckt5/Master_ckt5.dss",
    "epri/K1/Master_NoPV.dss",
    "iowa240/Master.dss",
    "smartds_p1udt5257/Master.dss",
)
# At 30% load OpenDSS rests near the edge of a band and lmv at its centre, and the loads follow the voltage.
OFF_CENTRE = {"ieee/34Bus/ieee34Mod1.dss": 0.00501, "epri/K1/Master_NoPV.dss": -0.0087}


def assert_same_currents(master, case, point, loads):
    """A switch of 0.1 µΩ, as Iowa's, leaves rounding of 0.1 mA, by which OpenDSS differs from itself as well."""
    circuit = case.network.circuit
    rounding_a = 8 * np.spacing(np.abs(circuit.primitives.admittance).max() * 8e3)
    for hour, load in enumerate(loads):
        theirs = OpenDss(master).at_settings(case.network, point, hour).run(f"solve loadmult={load}")
        amps = theirs.worst_amps(case.network)
        ours = case.network.conductors.worst(point.current_a[:, hour])
        assert ours == pytest.approx(amps, rel=1e-6, abs=max(1e-6 * amps.max(), rounding_a))
        assert 1e3 * point.imported[0, hour] == pytest.approx(theirs.head_kw, rel=2e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_feeders(tmp_path, seed):
    master, loads = written(tmp_path, random_feeder(seed)), (1.0, 0.3, 1.8)
    case = case_of(master, *loads, load={"shape": hourly(*loads), "scale": 1.8})
    assert_same_currents(master, case, case.operate(np.arange(3)), loads)


@pytest.mark.parametrize("name", MODELS)
def test_published_models(reference_data, name):
    master, loads = reference_data / "inputs/opendss" / name, (1.0, 0.3)
    case = case_of(master, *loads)
    point = case.operate(np.arange(2))
    assert_same_currents(master, case, point, loads)
    for hour, load in enumerate(loads):
        free = OpenDss(master, f"solve loadmult={load}")
        ours = 1e3 * point.imported[0, hour]
        if hour and name in OFF_CENTRE:
            assert ours / free.head_kw - 1 == pytest.approx(OFF_CENTRE[name], rel=0.01)
            free.run("batchedit regcontrol..* band=0.8", "solve")
        assert ours == pytest.approx(free.head_kw, rel=0.005)
        from_ours = OpenDss(master).at_settings(case.network, point, hour, whole_steps=True)
        assert ours == pytest.approx(from_ours.run(f"solve controlmode=static loadmult={load}").head_kw, rel=0.005)


def assert_same_taps(master, loads, **more):
    case = case_of(master, *loads, regulators="steps", **more)
    point = case.operate(np.arange(len(loads)))
    for hour, load in enumerate(loads):
        free = OpenDss(master, f"solve loadmult={load} tolerance=1e-8")
        assert point.controls[: len(case.network.controls.regulators), hour] == pytest.approx(free.taps(case.network))
        assert 1e3 * point.imported[0, hour] == pytest.approx(free.head_kw, rel=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_in_whole_steps_the_published_models_end_on_the_taps_of_opendss(reference_data, name):
    assert_same_taps(reference_data / "inputs/opendss" / name, (1.0, 0.3))


@pytest.mark.parametrize("seed", range(3))
def test_so_do_random_feeders(tmp_path, seed):
    loads = (1.0, 0.3, 1.8)
    assert_same_taps(written(tmp_path, random_feeder(seed)), loads, load={"shape": hourly(*loads), "scale": 1.8})


def test_opendss_differs_from_itself_by_twice_that_as_the_load_rose_or_fell(reference_data):
    """So no rule that forgets the hour before can be within 0.5% of both. lmv lies between them."""
    master = reference_data / "inputs/opendss/epri/K1/Master_NoPV.dss"
    rose, fell = (
        OpenDss(master, *(f"solve loadmult={load}" for load in np.linspace(start, 1, 12))).head_kw
        for start in (0.05, 1.1)
    )
    assert fell / rose > 1.01
    assert rose < 1e3 * case_of(master, 1.0).operate(np.arange(1)).imported[0, 0] < fell


def test_opendss_leaves_our_taps_and_capacitors_where_they_are(tmp_path):
    master, loads = written(tmp_path, random_feeder(1) + "batchedit regcontrol..* band=0.01\n"), (1.0, 0.05)
    case = case_of(master, *loads)
    point = case.operate(np.arange(2))
    assert point.controls[-1].tolist() == [2, 0]
    for hour, load in enumerate(loads):
        theirs = OpenDss(master).at_settings(case.network, point, hour).run(f"solve loadmult={load}")
        held_kw = theirs.head_kw
        assert theirs.run("set controlmode=static", "solve").head_kw == pytest.approx(held_kw, rel=1e-7)


def test_an_hour_has_one_answer_in_any_block_and_from_any_start(tmp_path):
    master, loads = written(tmp_path, random_feeder(2)), np.random.default_rng(0).uniform(0.2, 1.3, 300)
    year, few = case_of(master, *loads), case_of(master, *loads[:20], loads.max())
    whole = year.operate(np.arange(300)).current_a
    assert year.operate(np.array([7])).current_a[:, 0] == pytest.approx(whole[:, 7], rel=1e-6, abs=1e-5)
    assert few.operate(np.arange(20)).current_a == pytest.approx(whole[:, :20], rel=1e-6, abs=1e-5)


REGULATED = f"""{CODES}New Line.trunk bus1=sub bus2=a linecode=oh3 length=6 units=km
New Transformer.reg buses=[a ar] kvs=[12.47 12.47] kvas=[10000 10000] xhl=0.01 %loadloss=0.001
New Line.far bus1=ar bus2=b linecode=oh3 length=1 units=km
New Load.town bus1=b kv=12.47 kw=4500 pf=0.95 vminpu=0.7
{BASES}New RegControl.reg transformer=reg winding=2 vreg=125 band=1 ptratio=60 """


@pytest.mark.parametrize(
    ("more", "bus", "volts"),
    [("", "ar", 125), ("bus=b", "b", 125), ("r=9 x=9 vlimit=126", "ar", 126), ("tapwinding=1", "ar", 125)],
)
def test_a_regulator_holds_the_centre_of_its_band(tmp_path, more, bus, volts):
    case = case_of(written(tmp_path, REGULATED.replace("kw=4500", "kw=2500") + more), 1.0, 0.5)
    at = case.network.buses.name[case.network.sites.owner] == bus
    assert case.operate(np.arange(2)).voltage_pu[at] == pytest.approx(volts * 60 / (12470 / 3**0.5), rel=1e-7)


@pytest.mark.parametrize(
    "more",
    [
        "band=4",
        "bus=b",
        "r=3 x=3",
        "band=6 vlimit=125\nTransformer.reg.wdg=2 tap=1.1",
        "tapwinding=1",
        "band=3 maxtapchange=1",
        "band=4\nTransformer.reg.wdg=2 tap=1.1",
        "\nTransformer.reg.wdg=2 maxtap=1.08 mintap=0.92 numtaps=20",
    ],
)
def test_a_regulator_in_whole_steps_stops_where_it_enters_its_band(tmp_path, more):
    assert_same_taps(written(tmp_path, REGULATED + more), (1.0, 0.7, 0.3))


@pytest.mark.parametrize("seed", range(3))
def test_a_year_in_whole_steps_is_its_hours_each_alone(tmp_path, seed):
    master, hours = written(tmp_path, random_feeder(seed)), np.arange(3000)
    loads = np.random.default_rng(seed).uniform(0.2, 1.3, len(hours))
    year, alone, few = (case_of(master, *own, regulators="steps") for own in (loads, loads, (*loads[:20], loads.max())))
    whole, slow, part = year.operate(hours), alone.operate(hours[::-1]), few.operate(hours[:20])
    assert year.network.solvers[id(year.demand)][1].predicted.switching.mean() < 0.5
    assert alone.network.solvers[id(alone.demand)][1].predicted is None
    for other, own in ((slow, hours[::-1]), (part, hours[:20])):
        np.testing.assert_allclose(other.controls, whole.controls[:, own], rtol=0, atol=1e-12)
        np.testing.assert_allclose(other.current_a, whole.current_a[:, own], rtol=1e-6, atol=1e-5)


def test_prices_hold_a_tap_in_whole_steps(tmp_path):
    """The load follows its voltage, so a tap that moved would change the import."""
    master = written(tmp_path, REGULATED.replace("kw=4500", "kw=2500 model=2") + "band=3")
    case, step = case_of(master, 1.0, regulators="steps"), 1e-4
    point, penalties = case.operate(np.arange(1)), Penalties(np.zeros(len(case.network.conductors)))
    der = np.zeros((2, len(case.network.sites), 2))
    der[0, -1] = step, -step
    less, more = case.operate(np.zeros(2, int), der).imported[0]
    assert point.prices(np.array([[1.0], [0.0]]), penalties).lmv[0, -1] == pytest.approx((more - less) / 2 / step, 1e-4)


def test_a_regulator_whose_limit_lies_below_its_band_hunts(tmp_path):
    master = written(tmp_path, REGULATED.replace("kw=4500", "kw=2500") + "band=0.2 vlimit=121")
    result = evaluate(master, (1.0, 0.9), until="scan", regulators="steps")
    assert (result.scan.status == HourStatus.UNSETTLED).all()
    assert np.isnan(result.scan.import_kw).all()
    assert said(result, "regulator")
    with pytest.raises(Exception, match="Max Control Iterations"):
        OpenDss(master, "solve")


def test_whole_steps_are_refused_on_a_balanced_model(tmp_path):
    with pytest.raises(lmv.LmvError, match="Remove `regulators`"):
        evaluate(written(tmp_path, REGULATED), (1.0, 0.3), until="scan", regulators="steps", phases="balanced")


def test_a_tap_stops_at_its_limit_and_is_stored(tmp_path):
    scan = evaluate(written(tmp_path, REGULATED + "\nTransformer.reg.maxtap=1.08"), (1.0, 0.3), until="scan").scan
    assert scan.tap_pu.sel(regulator="reg").values == pytest.approx([1.08, 1.061], abs=1e-3)
    assert scan.max_voltage_pu.max() < 1.05


SWITCHED = f"""{TRUNK}New Load.town bus1=a kv=12.47 kw=5000 pf=0.9 vminpu=0.7
New Capacitor.bank bus1=a kv=12.47 kvar=1200 states=[0]
{BASES}New CapControl.bank capacitor=bank element=line.trunk terminal=1 """


@pytest.mark.parametrize(
    "control",
    [
        "type=kvar on=1500 off=-200",
        "type=current ctratio=1 on=200 off=90 ctphase=max",
        "type=voltage terminal=2 on=118 off=121 ptphase=avg",
        "type=pf on=0.95 off=-0.97 pctminkvar=100",
        "type=kvar on=9000 off=-9000 terminal=2 voltoverride=yes vmin=118 vmax=125\nopen capacitor.bank 1",
    ],
)
def test_capacitors_switch_as_in_opendss(tmp_path, control):
    master = written(tmp_path, SWITCHED + control)
    scan = evaluate(master, (0.3, 1.0), until="scan").scan
    assert scan.capacitor_steps.sel(capacitor="bank").values.tolist() == [0, 1]
    theirs = [OpenDss(master, f"solve loadmult={load} tolerance=1e-9").head_kw for load in (0.3, 1.0)]
    assert scan.import_kw.values == pytest.approx(theirs, rel=1e-7)


@pytest.mark.filterwarnings("ignore::lmv.LmvWarning")
def test_an_hour_that_does_not_settle_has_a_status_and_no_number(tmp_path):
    text = SWITCHED.replace("vminpu=0.7", "vminpu=0 vlowpu=0") + "type=kvar on=600 off=100"
    load = {"shape": hourly(0.003, 0.012, 1.0), "scale": 30}
    result = lmv.evaluate(
        written(tmp_path, text), price=40, project={"cost": 1}, load=load, until="price", lmv_hours="all"
    )
    for store, values in ((result.scan, "import_kw"), (result.lmv, "max_p_lmv")):
        assert store.status.values.tolist() == [HourStatus.OK, HourStatus.UNSETTLED, HourStatus.COLLAPSE]
        assert np.isnan(store[values].values).tolist() == [False, True, True]
    assert np.isnan(result.scan.capacitor_steps[1:]).all()
    assert said(result, "1 hour", "switches on and off")


def test_a_voltage_override_that_hunts_leaves_the_hour_unsettled(tmp_path):
    """The bank lifts the voltage from below `vmin` to above `vmax`."""
    control = "type=kvar on=9000 off=-9000 terminal=2 voltoverride=yes vmin=117.2 vmax=117.3"
    point = case_of(written(tmp_path, SWITCHED + control), 1.0, 0.3).operate(np.arange(2))
    assert point.status.tolist() == [HourStatus.UNSETTLED, HourStatus.OK]


def test_a_switched_circuit_is_another_network(tmp_path):
    """An open tie and a disabled line are known, so that they can be closed."""
    more = """New Line.spur bus1=a bus2=b linecode=oh3 length=1
New Line.tie bus1=sub bus2=b linecode=oh3 length=4 enabled=no
New Load.town bus1=b kv=12.47 kw=3000 pf=0.95
"""
    master = written(tmp_path, TRUNK + more + BASES)
    case = case_of(master, 1.0)
    cut, restored = case.network.switched(["line:1"]), case.network.switched(["line:0"], ["line:2"])
    assert cut.buses.name.tolist() == ["sub", "a"]
    assert [one.supplied(case.demand).item() for one in (cut, restored)] == [0, 1]
    assert cut.operate(case.demand, np.arange(1)).imported == pytest.approx(0, abs=1e-6)
    theirs = OpenDss(master, "disable line.trunk", "enable line.tie", "solve tolerance=1e-10")
    assert restored.branches.name.tolist() == ["spur", "tie"]
    amps = restored.conductors.worst(restored.operate(case.demand, np.arange(1)).current_a[:, 0])
    assert amps == pytest.approx(theirs.worst_amps(restored), rel=1e-6, abs=1e-6)
    assert audit.replay(replace(case, network=restored), 0, 1.0).current_a[:3] == pytest.approx(amps[0], abs=1e-4)

    alone = case.network.switched(["line:0"])
    point = alone.operate(case.demand, np.arange(1))
    assert alone.buses.name.tolist() == ["sub"]
    assert point.status.tolist() == [HourStatus.OK]
    assert point.prices(np.array([[40.0], [2.0]]), Penalties(np.zeros(0))).lmv[0] == pytest.approx(40)
    assert audit.replay(replace(case, network=alone), 0, 1.0).voltage_pu == pytest.approx(1)


@pytest.mark.parametrize(
    "control", ["type=kvar on=1200 off=-200", "type=kvar on=600 off=100 voltoverride=yes vmin=118"]
)
def test_a_year_that_takes_shortcuts_switches_as_each_hour_alone(tmp_path, control):
    more = """New Capacitor.more bus1=a kv=12.47 numsteps=2 kvar=[200 200] states=[0 0]
New CapControl.more capacitor=more element=line.trunk terminal=2 type=voltage on=118.7 off=119.6 delay=40
New Loadshape.sun npts=5 interval=1 mult=[0 0.3 1 0.6 0.1]
New Generator.sun bus1=a.1 phases=1 kv=7.2 kw=500 pf=1 yearly=sun
"""
    master, hours = written(tmp_path, f"{SWITCHED}{control}\n{more}"), np.arange(1200)
    year, alone = (case_of(master, *np.random.default_rng(0).uniform(0.1, 1, len(hours))) for _ in range(2))
    quick, slow = year.operate(hours), alone.operate(hours[::-1])
    assert len(set(year.network.solvers[id(year.demand)][1].predicted.fit)) > 2
    assert alone.network.solvers[id(alone.demand)][1].predicted is None
    assert quick.status.tolist() == slow.status[::-1].tolist()
    np.testing.assert_array_equal(quick.controls, slow.controls[:, ::-1])
    np.testing.assert_allclose(quick.current_a, slow.current_a[:, ::-1], rtol=1e-6)
