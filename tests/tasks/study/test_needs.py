"""The kW of a need, against bisection on pandapower."""

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import brentq

from tasks.inputs.network.empty import empty_network
from tasks.report.need_rows import need_rows
from tasks.stages.in_memory import build_context
from tasks.study.needs import find_needs
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import ALL_YEAR, evaluate, hourly


def two_buses(kv=12.47, km=5, r=0.3, x=0.35, c_nf=0, amps=200, mw=5.0, mvar=1.5, lines=1, pv_mw=0.0):
    net = empty_network()
    pp.create_buses(net, 2, kv)
    pp.create_ext_grid(net, 0)
    for _ in range(lines):
        networks.line(net, 0, 1, r, x, amps, km, c_nf)
    pp.create_load(net, 1, mw, mvar)
    pp.create_sgen(net, 1, pv_mw)
    return net


def rows_of(net, **settings):
    settings = {
        "root_voltage": 1.0,
        "voltage_pu": (0.8, 1.2),
        "project": {"cost": 5e5},
        "generation": ALL_YEAR,
    } | settings
    result = evaluate(net, (0.97, 1.0), until="mcc", **settings)
    context = build_context(net, settings | {"load": {"shape": hourly(0.97, 1.0)}, "price": 40}, vars(result))
    return need_rows(context, find_needs(context), priced=True)


def bisected_kw(net, bus, passed, most_kw):
    oracle = Oracle(net)
    return abs(brentq(lambda kw: passed(oracle.solve(1.0, {bus: kw / 1e3})), 0, most_kw, xtol=0.01))


CABLE = {"kv": 138, "km": 40, "r": 0.05, "x": 0.12, "c_nf": 200, "amps": 400}


@pytest.mark.parametrize(
    "given", [{}, {"km": 9, "amps": 230}, {"amps": 100, "lines": 2}, CABLE | {"mw": 100, "mvar": 5}], ids=str
)
def test_needed_kw_is_the_least_that_clears_the_asset(given):
    row = rows_of(two_buses(**given))[0]
    right = bisected_kw(
        two_buses(**given), 1, lambda one: one.current_a["line:0"] - row["rating_a"], 2 * row["needed_kw"]
    )
    assert (row["needed_kw"], row["needed_at_node"]) == (pytest.approx(right, rel=1e-4), 1)


def test_needed_kw_of_an_export_and_of_a_voltage():
    exporting = two_buses(mw=0.0, mvar=0.0, pv_mw=5.5)
    (row,) = rows_of(exporting)
    assert row["needed_kw"] == pytest.approx(
        bisected_kw(exporting, 1, lambda one: one.current_a.max() - 200, -2000), rel=1e-4
    )
    (row,) = rows_of(two_buses(amps=999), voltage_pu=(0.95, 1.05), project={"voltage_cost": 1e5})
    right = bisected_kw(two_buses(amps=999), 1, lambda one: 0.95 - one.voltage_pu[1], 4000)
    assert row["needed_kw"] == pytest.approx(right, rel=1e-4)


def test_the_best_node_is_not_always_the_last():
    net = networks.chain(amps=(200, 400, 400), load_mw=(3.0, 2.0, 0.1))
    net.line["length_km"] = 1, 2, 12
    (row,) = rows_of(net)
    by_bus = {bus: bisected_kw(net, bus, lambda one: one.current_a["line:0"] - 200, 2500) for bus in (1, 2, 3)}
    assert (row["needed_at_node"], row["needed_kw"]) == (2, pytest.approx(min(by_bus.values()), rel=1e-4))


def test_no_kw_clear_a_reactive_overload():
    (row,) = rows_of(two_buses(mw=0.5, mvar=4.4))
    assert "needed_kw" not in row
    assert "real power alone cannot" in row["note"]


@pytest.mark.parametrize(("mw", "mvar", "end"), [(100, 5, "from"), (95, 45, "to")])
def test_the_deficiency_of_a_cable_counts_its_charging(mw, mvar, end):
    net = two_buses(**CABLE, mw=mw, mvar=mvar)
    (row,), line = rows_of(net), Oracle(net).solve(1.0).net.res_line.loc[0]
    p, q, ka = line[f"p_{end}_mw"], line[f"q_{end}_mvar"], line[f"i_{end}_ka"]
    assert ka == line.i_ka
    assert row["peak_deficiency_kw"] == pytest.approx(1e3 * (abs(p) - np.sqrt((np.hypot(p, q) * 0.4 / ka) ** 2 - q**2)))


def test_parallel_branches_cost_as_much_for_each_kw_as_their_equivalent():
    (one,), twins = rows_of(two_buses(r=0.15, x=0.175)), rows_of(two_buses(amps=100, lines=2))
    assert [row["cost_per_kw_year"] for row in twins] == pytest.approx([one["cost_per_kw_year"]] * 2)
    assert sum(row["annual_wires_cost"] for row in twins) == pytest.approx(one["annual_wires_cost"])


def test_no_kw_cure_a_voltage_that_the_source_holds():
    beside_the_source = two_buses(km=1e-4, amps=999, mw=0.0, mvar=0.0, pv_mw=5.0)
    (row,) = rows_of(beside_the_source, root_voltage=1.06, voltage_pu=(0.95, 1.05))
    assert (row["need"], row["peak_deficiency_kw"], "needed_kw" in row) == ("overvoltage", 0, False)
    assert "real power alone cannot" in row["note"]
