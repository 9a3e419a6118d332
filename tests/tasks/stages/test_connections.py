"""Real DER relieves only the phases that it is on."""

import numpy as np
import pytest
from scipy.optimize import brentq

import lmv
from tests.support.opendss import BASES, TRUNK, OpenDss, case_of, written
from tests.support.studies import evaluate

# The trunk overloads on phase b alone. Each of the two buses has three phases, and load on one of them.
FORK = f"""{TRUNK}New Line.left bus1=a bus2=hot linecode=oh3 length=0.5 units=km normamps=600
New Line.right bus1=a bus2=cool linecode=oh3 length=0.5 units=km normamps=600
New Line.lane phases=1 bus1=a.3 bus2=lane.3 r1=0.3 x1=0.3 length=0.5 units=km normamps=600
New Line.spare bus1=sub bus2=a linecode=oh3 length=2 units=km enabled=no
New Load.hot bus1=hot.2 phases=1 kv=7.2 kw=2300 pf=1 vminpu=0.7
New Load.cool bus1=cool.1 phases=1 kv=7.2 kw=1500 pf=1 vminpu=0.7
"""
HOT, COOL = 2, 3
SHEDS = {"kind": "demand_response", "max_event_hours": 24}
ENGINE = {"kind": "fixed", "power_factor": 1.0}


def decide(master, **settings):
    return evaluate(master, (0.5, 1.0), project={"cost": 5e5}, until="decide", **settings)


def kw_in_opendss(master, connection):
    """Of one generator, which brings the trunk to its rating."""

    def excess(kw):
        theirs = OpenDss(master, f"new generator.der {connection} kw={kw} pf=1 vminpu=0.7", "solve tolerance=1e-10")
        return theirs.amps("line.trunk").max() - 300

    return brentq(excess, 0, 1000)


@pytest.fixture(scope="module")
def fork(tmp_path_factory):
    master = written(tmp_path_factory.mktemp("fork"), FORK + BASES)
    return master, kw_in_opendss(master, "bus1=hot.2 phases=1 kv=7.2"), kw_in_opendss(master, "bus1=hot kv=12.47")


@pytest.mark.parametrize("more", [{}, {"contingencies": {"outages": ["trunk"], "switches": ["spare"], "emergency": 1}}])
def test_load_on_another_phase_clears_nothing(fork, more):
    master, on_b, on_all = fork
    resources = {
        "cool": SHEDS | {"nodes": ["cool"], "max_share": 1, "cost": {"per_kw_year": 1}},
        "hot": SHEDS | {"nodes": ["hot"]},
        "engine": ENGINE | {"nodes": ["hot"]},
    }
    stored = decide(master, resources=resources, **more).decision
    assert stored.attrs["scenarios"]["unconstrained"]["verdict"].startswith("DER cannot defer")
    assert stored.alone_kw.values[0] == pytest.approx([np.nan, on_b, on_all], rel=1e-3, nan_ok=True)
    assert stored.firm_kw.item() == pytest.approx(on_b, rel=1e-3)


def test_of_many_buses_those_with_load_on_the_overloaded_phase_shed(tmp_path):
    text = TRUNK + "".join(
        f"New Line.l{k} bus1=a bus2=n{k} linecode=oh3 length=0.1 units=km\n"
        f"New Load.n{k} bus1=n{k}.{k % 3 + 1} phases=1 kv=7.2 kw={(150, 230, 150)[k % 3]} pf=1 vminpu=0.7\n"
        for k in range(30)
    )
    resources = {"sheds": SHEDS | {"max_share": 0.15, "cost": {"per_kw_year": 50}}}
    stored = decide(written(tmp_path, text + BASES), resources=resources).decision.squeeze()
    assert {int(name[1:]) % 3 for name in stored.node_name.values[stored.size_kw.values > 0]} == {1}
    assert stored.size_kw.sum().item() == pytest.approx(stored.firm_kw.item(), rel=0.01)


def test_value_and_shares_follow_the_phases(fork):
    master, on_b, on_all = fork
    result = decide(master, resources={"sheds": SHEDS, "engine": ENGINE})
    value, price = result.value.isel(node=[HOT, COOL]), (result.lmv.phase_p_lmv[0] - 40).values * 1e-3
    assert value.p_value.values[0] == pytest.approx([price[HOT, 1], 0], rel=1e-5)
    assert value.p_value.values[1] == pytest.approx(price[[HOT, COOL]].mean(axis=1), rel=1e-5)
    for share in (value.firm_share, value.dependable_share):
        assert share.values.ravel() == pytest.approx([1, 0, on_b / on_all, on_b / on_all], abs=0.01)


def test_a_balanced_load_has_the_shares_and_the_firm_kw_of_the_balanced_model(tmp_path):
    master = written(tmp_path, TRUNK + "New Load.town bus1=a kv=12.47 kw=7000 pf=0.95 vminpu=0.7\n" + BASES)
    settings = {"resources": {"battery": {"kind": "battery", "hours": 0.5}, "sheds": SHEDS}, "root_voltage": 1.0}
    each, balanced = (decide(master, phases=phases, **settings) for phases in ("each", "balanced"))
    assert balanced.value.firm_share.values[:, 1] == pytest.approx([0.5, 1])
    for name in ("firm_share", "dependable_share"):
        assert each.value[name].values == pytest.approx(balanced.value[name].values, abs=1e-3)
    assert each.decision.firm_kw.item() == pytest.approx(balanced.decision.firm_kw.item(), rel=1e-3)


@pytest.mark.parametrize(("node", "clears"), [("hot", True), ("cool", False)])
def test_a_portfolio_sheds_on_the_phases_of_its_load(fork, node, clears):
    master, on_b, _ = fork
    portfolio = [{"resource": "sheds", "node": node, "kw": 1.05 * on_b}]
    value = decide(master, resources={"sheds": SHEDS}, portfolio=portfolio).value
    assert value.attrs["portfolio"]["clears"] == clears
    own = value.p_value.values[0, HOT if clears else COOL] * value.member_p_kw.values[0, 1]
    assert value.ex_ante_payment.item() == pytest.approx(own, rel=1e-5)


def test_a_scenario_bounds_the_firm_kw_of_a_bus_over_all_its_phases(tmp_path):
    master = written(tmp_path, TRUNK + "New Load.town bus1=a kv=12.47 kw=7000 pf=1 vminpu=0.7\n" + BASES)
    kw = kw_in_opendss(master, "bus1=a kv=12.47")
    stored = decide(master, scenarios={"room": {"max_kw": 1.01 * kw}, "none": {"max_kw": 0.9 * kw}}).decision
    assert stored.firm_kw.values.ravel() == pytest.approx([kw, np.nan], rel=1e-3, nan_ok=True)


@pytest.mark.parametrize(
    "loads",
    [
        ["bus1=a.1.2 phases=1 conn=delta kv=12.47 kw=900"],
        ["bus1=a.3.1 phases=1 conn=delta kv=12.47 kw=600", "bus1=a.2 phases=1 kv=7.2 kw=300"],
        ["bus1=a conn=delta kv=12.47 kw=900"],
        ["bus1=house.1.2 phases=1 kv=0.24 kw=30", "bus1=house.2 phases=1 kv=0.12 kw=20"],
        ["bus1=mill.2.1 phases=1 conn=delta kv=4.16 kw=500", "bus1=mill conn=delta kv=4.16 kw=300"],
    ],
)
def test_shedding_half_of_a_bus_is_halving_its_loads_in_opendss(tmp_path, loads):
    text = f"""{TRUNK}New Transformer.pole phases=1 windings=3 buses=[a.2 house.1.0 house.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[75 75 75] xhl=2 xht=2 xlt=1.4
New Line.drop phases=2 bus1=house.1.2 bus2=shed.1.2 r1=0.01 x1=0.01 r0=0.01 x0=0.01 length=1
New Transformer.mill buses=[a mill] conns=[delta delta] kvs=[12.47 4.16] kvas=[2000 2000] xhl=3
"""
    text += "".join(f"New Load.l{k} {load} pf=0.9 vminpu=0.7\n" for k, load in enumerate(loads))
    master, hour = written(tmp_path, text + BASES.replace("4.16", "4.16 0.208")), np.arange(1)
    case = case_of(master, 1.0)
    bus = np.flatnonzero(case.network.buses.has_load)
    outlets, der = case.connection(sheds=True).outlets(bus, hour), np.zeros((2, len(case.network.sites), 1))
    der[:, outlets.site] = outlets.injected(
        np.multiply.outer([1, np.tan(np.arccos(0.9))], case.bus_loads(bus, hour) / 2)
    )
    theirs = OpenDss(master, "solve loadmult=0.5 tolerance=1e-10")
    assert case.operate(hour, der).current_a[:3, 0] == pytest.approx(theirs.amps("line.trunk").max(axis=0), 0.01, 0.1)


def bid(**more):
    return {"name": "offer", "node": "hot", "kw": 1000, "per_kw_year": 50} | more


def test_a_bid_on_one_phase_relieves_that_phase_and_earns_its_lmvs(fork):
    master, on_b, on_all = fork
    result = decide(master, bids=[bid(name="a", phase="a", per_kw_year=1), bid(name="b", phase="B"), bid(phase="abc")])
    assert result.decision.accepted_kw.values.ravel() == pytest.approx([0, on_b, 0], rel=1e-3)
    price = result.lmv.phase_p_lmv.values[0, HOT] - 40
    assert result.decision.bid_value.values == pytest.approx([max(price[0], 0), price[1], price.mean()], rel=1e-5)
    assert decide(master, bids=[bid()]).decision.accepted_kw.item() == pytest.approx(on_all, rel=1e-3)


@pytest.mark.parametrize(
    ("more", "settings", "words"),
    [
        ({"phase": 3}, {}, r"row 1 \(offer\), phase: `3` is not a, b or c"),
        ({"phase": "b", "node": "lane"}, {}, r"row 1 \(offer\): node lane has no phase b, only c"),
        ({"phase": "b"}, {"phases": "balanced"}, r"row 1 \(offer\): .* the feeder's model is balanced"),
        ({"phase": "b", "resource": "demand_response"}, {}, r"row 1 \(offer\): what sheds load .* Leave `phase` empty"),
    ],
)
def test_a_phase_that_cannot_be_is_an_error_that_names_the_row(fork, more, settings, words):
    with pytest.raises(lmv.LmvError, match=words):
        decide(fork[0], bids=[bid(**more)], **settings)
