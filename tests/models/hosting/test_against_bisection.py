"""Hosting capacity against bisection in pandapower and in OpenDSS, on seeded synthetic feeders."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from benchmarks.bisection import Criteria, Flow, OpenDssFlows, bisect, fits
from models.hosting.capacity import GENERATION, LOAD, hosting_capacity
from models.hosting.headroom import NO_LIMIT, Criterion, Headroom, HostingRules
from tasks.stages.in_memory import build_context
from tests.support import networks
from tests.support.opendss import BASES, CODES, OpenDss, random_feeder, written
from tests.support.oracle import Oracle
from tests.support.studies import ALL_YEAR, evaluate, hourly

SIGNS = {"load": LOAD, "generation": GENERATION}


def assert_close(ours_kw, bisected_kw, precision=0.0):
    """The promise. `precision` is the share by which the bisection itself may have stopped short."""
    assert np.all(ours_kw <= 1.005 * (1 + precision) * bisected_kw)
    assert np.all(ours_kw >= bisected_kw - np.maximum(0.02 * bisected_kw, 10))


def held_against(hosting, flows, criteria, trials):
    """Compare these pairs of hour and node, and return the criteria that bound."""
    bound = set()
    for hour, node in trials:
        ours = hosting.isel(time=hour).sel(node=node)
        for kind, sign in SIGNS.items():
            kw, criterion = bisect(flows(hour, ours, sign), criteria, 0.002, 0.01)
            assert_close(ours[f"{kind}_kw"].item(), kw)
            if kw > 10:  # several existing violations may all grow
                assert Criterion(ours[f"{kind}_criterion"].item()).name.lower() == criterion
            bound.add((criterion, kw > 10))
    return bound


def in_pandapower(net, _, ours, sign):
    oracle, root_pu = Oracle(net), net.ext_grid.vm_pu.iloc[0]

    def flow(kw):
        try:
            solved = oracle.solve(root_pu, {ours.node.item(): sign * kw / 1e3}).net
        except Exception as error:
            assert "did not converge" in str(error)
            return None
        loading = np.nan_to_num(np.r_[solved.res_line.loading_percent, solved.res_trafo.loading_percent]) / 100
        voltage_pu = solved.res_bus.vm_pu.to_numpy().copy()
        return Flow(loading, voltage_pu, voltage_pu, 1e3 * solved.res_ext_grid.p_mw.sum())

    return flow


@pytest.mark.parametrize(
    ("seed", "load", "criteria", "expected"),
    [
        (1, 0.5, Criteria((0.9, 1.1), 0.01), {("voltage_change", True)}),
        (2, 1.0, Criteria((0.9, 1.1), None, False), {("thermal", True), ("reverse_flow", True)}),
        (3, 1.0, Criteria((0.985, 1.02), None), {("undervoltage", True), ("overvoltage", True)}),
        (3, 1.4, Criteria((1.0, 1.05), None), {("undervoltage", False)}),
    ],
)
def test_a_balanced_feeder_matches_pandapower(seed, load, criteria, expected):
    net = networks.random_tree(seed, pv_share=0.2)
    net.storage["in_service"], net.load["scaling"] = False, load
    hosting = {"voltage_change": criteria.voltage_change, "reverse_flow": criteria.reverse_flow}
    result = evaluate(net, until="scan", hosting=hosting, voltage_pu=criteria.voltage_pu, generation=ALL_YEAR)
    trials = [(0, node) for node in net.bus.index[[4, -1]]]
    assert held_against(result.hosting, partial(in_pandapower, net), criteria, trials) >= expected


REGULATORS = "".join(
    f"New Transformer.reg{p} phases=1 buses=[n2.{p} boosted.{p}] kvs=[7.2 7.2] kvas=[9000 9000] xhl=0.01\n"
    f"~ %loadloss=0.01 numtaps=40000 mintap=0.96 maxtap=1.04\n"
    f"New RegControl.reg{p} transformer=reg{p} winding=2 vreg=122 band=0.001 ptratio=60 ctprim=400 r=1 x=2\n"
    "~ maxtapchange=40000\n"
    for p in (1, 2, 3)
)
VOLT_VAR = """New XYCurve.vv npts=6 xarray=[.5 .95 .99 1.01 1.05 1.5] yarray=[1 1 0 0 -1 -1]
New Loadshape.sun npts=1 mult=[1]
New PVSystem.farm bus1=n5 kv=12.47 kva=1500 pmpp=900 yearly=sun vminpu=.7 vmaxpu=1.3
New PVSystem.roof bus1=n4.2 phases=1 kv=7.2 kva=400 pmpp=200 yearly=sun vminpu=.7 vmaxpu=1.3
New InvControl.i mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=.3
~ varchangetolerance=1e-6 voltagechangetolerance=1e-7
"""
CAPACITOR = """New Capacitor.bank bus1=n4 kv=12.47 kvar=600 states=[0]
New CapControl.bank capacitor=bank element=line.l4 terminal=2 type=voltage ptratio=60 onsetting=116 offsetting=126
"""


def seeded_feeder(seed, more):
    """A trunk of five sections, with one-phase and two-phase laterals, and loads of three laws."""
    rng, lines = np.random.default_rng(seed), [CODES, "New Line.l0 bus1=sub bus2=n0 linecode=oh3 length=1 units=km"]
    wires = dict.fromkeys(range(6), "1.2.3") | {6: "1", 7: "2.3", 8: "3"}
    for k, above in enumerate((0, 1, 2, 3, 4, 1, 3, 7), 1):
        start, phases = "boosted" if k == 3 and REGULATORS in more else f"n{above}", len(wires[k].split("."))
        lines.append(
            f"New Line.l{k} bus1={start}.{wires[k]} bus2=n{k}.{wires[k]} phases={phases} r1=.3 x1=.4 r0=.6 x0=1.2 "
            f"length={rng.uniform(0.8, 2):.2f} units=km normamps={300 if phases == 3 else rng.integers(50, 90)}"
        )
        lines += [
            f"New Load.a{k}{p} bus1=n{k}.{p} phases=1 kv=7.2 kw={rng.integers(60, 200)} pf=.95 "
            f"model={rng.choice([1, 2, 5])}"
            for p in wires[k].split(".")
        ]
    return "\n".join([*lines, more, BASES])


def in_opendss(master, loads, hour, ours, sign):
    flows = OpenDssFlows(OpenDss(master, f"set tolerance=1e-9 maxcontroliter=500 loadmult={loads[hour]}").dss)
    flows.at(ours.node_name.item())
    return flows.from_here(sign)


@pytest.mark.parametrize(
    ("seed", "more", "criteria", "expected"),
    [
        (0, "", Criteria(), {("thermal", True), ("voltage_change", True), ("undervoltage", True)}),
        (1, REGULATORS, Criteria(growth=1e-5), {("voltage_change", True)}),
        (2, REGULATORS, Criteria(voltage_change=None, growth=1e-5), {("overvoltage", True), ("undervoltage", True)}),
        (3, VOLT_VAR, Criteria(), {("voltage_change", True)}),
        (4, VOLT_VAR + REGULATORS, Criteria((0.96, 1.04), None, growth=1e-5), {("overvoltage", True)}),
        (5, CAPACITOR, Criteria((0.93, 1.05), None, False), {("reverse_flow", True)}),
        (6, "Edit Line.l2 normamps=70", Criteria(), {("thermal", False), ("thermal", True)}),
    ],
    ids=["plain", "held taps", "acting taps", "held inverters", "acting inverters", "capacitor", "overloaded"],
)
def test_a_feeder_by_phase_matches_opendss(tmp_path, seed, more, criteria, expected):
    master, loads = written(tmp_path, seeded_feeder(seed, more)), (0.4, 1.0)
    hosting = {"voltage_change": criteria.voltage_change, "reverse_flow": criteria.reverse_flow}
    hosting = evaluate(master, loads, until="scan", hosting=hosting, voltage_pu=criteria.voltage_pu).hosting
    nodes = hosting.node[hosting.node_name.isin(["n1", "n5", "n6", "n7"])].values
    trials = [(hour, node) for hour in range(2) for node in nodes]
    assert held_against(hosting, partial(in_opendss, master, loads), criteria, trials) >= expected


JUMPING_LAWS = "BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=3 vminpu=0.97 vmaxpu=1.01\n"


@pytest.mark.parametrize(
    "more", [REGULATORS + CAPACITOR, VOLT_VAR, JUMPING_LAWS + CAPACITOR], ids=["switched", "inverters", "laws"]
)
@pytest.mark.parametrize("sign", SIGNS.values())
def test_every_figure_of_many_hours_fits_and_has_a_limit_within_two_percent(tmp_path, more, sign):
    """Load and sun vary apart, over a range that switches the capacitor and leaves the voltage limits."""
    rng, time = np.random.default_rng(7), pd.date_range("2021-07-01", periods=300, freq="h")
    shapes = {"load": {"shape": pd.Series(rng.uniform(0.2, 1, 300), time), "scale": 1.7}, "price": 40.0}
    shapes["generation"] = {"shape": pd.Series(rng.uniform(0, 1, 300), time)} if more == VOLT_VAR else {}
    case = build_context(written(tmp_path, seeded_feeder(7, more)), shapes, {}).case
    hours, buses = np.arange(300), np.arange(1, len(case.network.buses.label))
    kw = 1e3 * hosting_capacity(case.network, case.demand, hours, buses, sign, HostingRules()).mw
    hour, bus = np.nonzero(np.isfinite(kw))
    assert (kw > 0).sum() > 500
    holds = partial(fits, case.network, case.demand)
    at_figure = [holds(hours[hour], buses[bus], sign * share * kw[hour, bus]) for share in (1, 0.999)]
    assert np.any(at_figure, axis=0).all()  # a trial is solved to a small share of the margin
    for share in np.r_[1:0:-0.05]:  # where a law jumps, sizes that fit and fail take turns
        larger_fits = holds(hours[hour], buses[bus], sign * (kw + share * np.maximum(0.02 * kw, 10))[hour, bus])
        hour, bus = hour[larger_fits], bus[larger_fits]
    assert not len(hour)


def test_a_size_that_fits_only_once_a_capacitor_has_switched_does_not_count(tmp_path):
    """On its way to 2,700 kW, a load would hold a voltage below its limit."""
    master, criteria = written(tmp_path, seeded_feeder(5, CAPACITOR)), Criteria(voltage_change=None)
    hosting = evaluate(master, (0.4, 1), until="scan", hosting={"voltage_change": None, "nodes": ["n5"]}).hosting
    flow, ours_kw = in_opendss(master, (0.4,), 0, hosting, LOAD), hosting.load_kw[0].item()
    before = flow(0.0)
    assert [criteria.broken(before, flow(kw)) for kw in (ours_kw, 1.01 * ours_kw, 2700)] == ["", "undervoltage", ""]
    assert ours_kw < 2700


@pytest.mark.parametrize("seed", [5, 7, 8])
def test_every_smaller_size_fits_too_where_a_limit_is_passed_only_just_before_a_capacitor_switches(seed, tmp_path):
    settings = {"load": {"shape": hourly(*np.linspace(0.2, 1, 24))}, "price": 40.0}
    case = build_context(written(tmp_path, seeded_feeder(seed, CAPACITOR)), settings, {}).case
    hours, buses, rules = np.arange(24), np.arange(1, 7), HostingRules(voltage_change=None)
    mw = hosting_capacity(case.network, case.demand, hours, buses, LOAD, rules).mw
    headroom, (hour, bus) = Headroom(case.network, case.demand, hours, LOAD, rules), np.nonzero(mw)
    for share in np.linspace(0.01, 1, 100):
        assert (headroom.trial(buses[bus], hour, share * mw[hour, bus]).broken == NO_LIMIT).all()


def test_every_smaller_size_fits_too_where_taps_move_in_whole_steps(tmp_path):
    """Each step moves the voltage of a load on an overloaded line, so sizes that fit and fail take turns."""
    settings = {"load": {"shape": hourly(*np.linspace(0.2, 1, 12)), "scale": 0.5}, "price": 40.0, "regulators": "steps"}
    case = build_context(written(tmp_path, random_feeder(2)), settings | {"voltage_pu": (0.88, 1.09)}, {}).case
    hours, buses, rules = np.arange(12), np.arange(1, 8), HostingRules()
    mw = hosting_capacity(case.network, case.demand, hours, buses, LOAD, rules).mw
    headroom, (hour, bus) = Headroom(case.network, case.demand, hours, LOAD, rules), np.nonzero(mw)
    assert len(hour) > 10
    for share in (0.25, 0.5, 0.75, 1):
        assert (headroom.trial(buses[bus], hour, share * mw[hour, bus]).broken == NO_LIMIT).all()


def test_a_load_stops_short_of_collapse():
    """With no other limit, a line of 4 + 3j ohms delivers at most V² / 2(|Z| + R)."""
    net = networks.chain(amps=(1e9,), load_mw=(0.0,))
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 4.0, 3.0
    case = build_context(net, {"load": {"shape": hourly(1.0)}, "price": 1, "voltage_pu": (0.5, 1.5)}, {}).case
    capacity = hosting_capacity(case.network, case.demand, np.arange(1), np.array([1]), LOAD, HostingRules(None))
    assert_close(1e3 * capacity.mw, 1e3 * 12.5**2 / 18)
    assert capacity.criterion.item() == Criterion.NO_SOLUTION
