"""The switching that is chosen after an outage, against every way there is in pandapower."""

import numpy as np
import pandapower as pp
import pytest

import lmv
from models.network.outages.restoration import choose
from tests.support.networks import line
from tests.support.oracle import Oracle
from tests.support.studies import evaluate, said
from tests.support.substations import bank, radial_plans, restored, switched, tied_feeders, two_banks


def scanned(net, load=(1.0,), ext_grid=0, **contingencies):
    return evaluate(net, load, until="scan", root_voltage="source", ext_grid=ext_grid, contingencies=contingencies)


def steps(result, outage, season=""):
    found = result.scan.attrs["outages"][outage]["restoration"][season]
    return found["open"], found["close"]


@pytest.mark.parametrize(("seed", "sources", "most"), [(0, 1, 3), (1, 3, 3), (2, 2, 4), (3, 1, 2), (4, 3, 4)])
def test_no_radial_switching_does_better(seed, sources, most):
    net = tied_feeders(seed, sources)
    result = scanned(net, outages=["line:0", "line:1"], switches="all", max_operations=most)
    for outage in ("line:0", "line:1"):
        plans = dict(radial_plans(net, outage, most))
        least_mw = min(plans.values())
        solved = [Oracle(switched(net, outage, one)).solve(1.03) for one, mw in plans.items() if mw < least_mw + 1e-9]
        ours = restored(net, result, outage).solve(1.03)
        assert result.scan.unserved_kw.sel(outage=outage) == pytest.approx(1e3 * least_mw)
        assert ours.overload_a.sum() == pytest.approx(min(one.overload_a.sum() for one in solved), abs=1e-4)
        stored = result.scan.outage_overload_a.sel(outage=outage).to_series()
        assert stored.to_numpy() == pytest.approx(ours.overload_a[stored.index].to_numpy(), abs=1e-4)
        assert stored.sum() == pytest.approx(ours.overload_a.sum(), abs=1e-4)
        assert sum(map(len, steps(result, outage))) <= most


def test_a_plan_whose_tie_is_far_too_weak_is_ruled_out_without_a_power_flow(monkeypatch):
    net, bounds, solved = two_banks(), {}, {}
    net.line.loc[4, "max_i_ka"] = 0.05

    def watched(grid, most, rank, promises, budget, least_overload):
        bounds.update({plan: (least_overload(plan), rank(plan).overload) for plan in map(frozenset, ([0], [1]))})
        return choose(grid, most, lambda plan: solved.setdefault(plan, rank(plan)), promises, budget, least_overload)

    monkeypatch.setattr("tasks.study.outages.search.choose", watched)
    assert steps(scanned(net, outages=["trafo:0"], switches="all"), "trafo:0") == ([], ["switch:0"])
    assert 0 < bounds[frozenset([1])][0] <= bounds[frozenset([1])][1]
    assert frozenset([1]) not in solved


def test_load_that_cannot_be_restored_is_reported_and_its_generation_does_not_serve_it():
    net = two_banks()
    pp.create_sgen(net, 4, 5.0)
    result = scanned(net, (0.5, 1.0, 0.8, 0.2), outages=["trafo:0"], repair_hours=2)
    assert float(result.scan.unserved_kw[0]) == pytest.approx(6000)
    assert float(result.scan.unserved_mwh[0]) == pytest.approx(6 * 1.8)
    assert not result.scan.hours_overloaded.any()
    assert said(result, "trafo:0", "6,000 kW", "contingencies.switches")


def test_the_fewest_operations_are_taken_and_no_more_than_are_allowed():
    light = two_banks(mw=(1, 1, 1, 1))
    assert steps(scanned(light, outages=["trafo:0"], switches="all"), "trafo:0")[0] == []
    assert scanned(light, outages=["trafo:0"], switches="all", max_operations=0).scan.unserved_kw == 2000


def test_a_spare_transformer_is_switched_in_through_its_dead_bus():
    net = two_banks()
    spare = pp.create_bus(net, 12.47)
    devices = [
        pp.create_switch(net, 0, bank(net, 0, spare), "t", closed=False),
        pp.create_switch(net, spare, 1, "b", closed=False),
    ]
    result = scanned(net, outages=["trafo:0"], switches=[0, *map(int, devices)])
    assert steps(result, "trafo:0") == ([], ["switch:5", "switch:4"])
    assert not (result.scan.hours_overloaded.any() or result.scan.unserved_kw.any())


def test_one_of_two_parallel_units_is_lost():
    net = two_banks(mw=(6, 6, 1, 1))
    net.trafo.loc[0, "parallel"] = 2
    result = scanned(net, outages=["trafo:0"], emergency=1.1)
    theirs = restored(net, result, "trafo:0", 1.1).solve(1.04).overload_a["trafo:0"]
    assert float(result.scan.overload_a.sel(branch="trafo:0")[0]) == pytest.approx(theirs) != 0
    assert result.scan.attrs["audit"] == "agrees"


def test_a_neighbours_own_overload_is_not_this_feeders_need():
    net = two_banks(sources=2)
    net.line.loc[3, "max_i_ka"] = 0.1
    result = scanned(net, outages=["trafo:0", "trafo:1"], switches=[0])
    assert result.scan.outage.to_numpy().tolist() == ["trafo:0"]
    assert result.scan.branch[result.scan.hours_overloaded > 0].to_numpy().tolist() == ["trafo:1"]


def test_a_state_with_no_solution_gets_a_status_and_the_others_go_on():
    net = two_banks()
    net.line.loc[4, ["length_km", "c_nf_per_km"]] = 200, 0
    result = scanned(net, (1.0, 0.01), outages=["line:0", "line:3"], switches=[1])
    assert result.scan.outage_hours_unsolved.to_numpy().tolist() == [1, 1]
    result = scanned(net, (1.0, 0.01), outages=["line:0", "trafo:1"], switches=[0, 1])
    assert result.scan.outage_status.to_numpy().tolist() == [10, 1]
    assert result.scan.outage_hours_overloaded.to_numpy().tolist() == [0, 1]
    assert said(result, "With line:0 out", "no solution in 1 hour")


def test_sources_are_the_substations_transformers_and_the_first_line_of_each_feeder():
    net = two_banks()
    far, service = pp.create_bus(net, 69), pp.create_bus(net, 0.4)
    line(net, far, 0)
    net.ext_grid.loc[0, "bus"] = far
    pp.create_transformer_from_parameters(net, 3, service, 0.4, 12.47, 0.4, 1, 5, 0, 0)
    outages = scanned(net, outages="sources").scan.outage.to_numpy().tolist()
    assert outages == ["trafo:0", "trafo:1", "line:0", "line:2"]


@pytest.mark.parametrize(
    ("emergency", "summer", "winter"),
    [
        (1.2, 1.2, 1.2),
        ({"trafos": 1.1, "lines": 1.5}, 1.1, 1.1),
        ({"default": 1.05, "trafo:1": {"summer": 1.15}}, 1.15, 1.05),
        ({"summer": 1.1, "other months": {"trafo:1": 1.3}}, 1.1, 1.3),
    ],
)
def test_emergency_ratings_by_branch_and_season(emergency, summer, winter):
    load = np.zeros(24 * 32)
    load[[0, -1]] = 1.0
    spec = {"outages": ["trafo:0"], "switches": [0], "emergency": emergency}
    seasons = {"summer": {"months": [7], "rating_mva": {"trafo:1": 9}}}
    scan = evaluate(two_banks(), load, until="scan", root_voltage="source", seasons=seasons, contingencies=spec).scan
    amps = Oracle(switched(two_banks(), "trafo:0", ["switch:0"])).solve(1.04).current_a["trafo:1"]
    rating_a = np.array([9 * summer, 10 * winter]) * 1e3 / (69 * np.sqrt(3))
    assert scan.overload_a.sel(branch="trafo:1")[[0, -1]].to_numpy() == pytest.approx(amps - rating_a)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"outages": ["trafo:9"]}, "contingencies.outages: the network has no `trafo:9`"),
        ({"outages": "sources", "switches": [44]}, "contingencies.switches: the network has no `44`"),
        ({"outages": "sources", "emergency": 120}, "such as 1.2 for 120%"),
        ({"outages": "sources", "emergency": "model"}, "states no emergency rating"),
        ({"outages": "sources", "emergency": {"sumer": 1.2}}, "has no `sumer`"),
        ({"outages": "sources", "emergency": {"trafo:0": {"summer": 1.2}}}, "is under `seasons`"),
    ],
)
def test_what_is_unknown_is_named(spec, words):
    with pytest.raises(lmv.LmvError, match=words):
        scanned(two_banks(), **spec)


def test_planned_switching_moves_load_to_a_neighbour_that_has_room():
    def planned(net, **more):
        spec = {"switches": [1, 2, 3]} | more
        return evaluate(net, ext_grid=0, root_voltage="source", reconfiguration=spec).scan

    net = two_banks(sources=2, mw=(7, 3.5, 2, 2))
    moved = planned(net)
    (done,) = moved.attrs["reconfiguration"].values()
    assert (done["open"], done["close"], moved.attrs["hours_overloaded"]) == (["switch:2"], ["switch:1"], 0)
    theirs = Oracle(switched(net, "", ["switch:1", "switch:2"])).solve(1.04).current_a
    assert moved.peak_current_a.to_numpy() == pytest.approx(theirs[moved.branch.to_numpy()].to_numpy(), abs=1e-4)
    assert done["before"]["hours_overloaded"] > done["after"]["hours_overloaded"] == 0
    assert planned(net, ties=False).attrs["hours_overloaded"] == 1
    assert planned(two_banks(sources=2, mw=(7, 3.5, 3.4, 3))).attrs["hours_overloaded"] == 1
