"""The search for a configuration, against trying every one."""

import copy
from itertools import combinations

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import lmv
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import evaluate, hourly, said

OWN = {"root_voltage": 1.0, "voltage_pu": (0.8, 1.1)}


def meshed(seed):
    """Six buses with two open ties, and ratings that some configurations pass."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_buses(net, 6, 12.5)
    pp.create_ext_grid(net, 0)
    for k, ends in enumerate([(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (3, 5), (2, 4)]):
        networks.line(net, *ends, *rng.uniform(0.2, 1.5, 2), amps=rng.uniform(50, 150), c_nf=200)
        pp.create_switch(net, ends[k % 2], k, "l", closed=k < 5)
    mw = rng.uniform(0.3, 1.2, 5)
    pp.create_loads(net, range(1, 6), mw, 0.4 * mw)
    return net


def opened(result, net, season="whole year"):
    done = result.scan.attrs["reconfiguration"][season]
    present = {f"switch:{k}" for k in net.switch.index[~net.switch.closed]}
    return {int(one.split(":")[1]) for one in present - set(done["close"]) | set(done["open"])}


def best_in_pandapower(net, load):
    scores, oracles = {}, [Oracle(net, one) for one in load]
    for pair in combinations(net.line.index, 2):
        graph = nx.Graph(net.line.drop(list(pair))[["from_bus", "to_bus"]].values.tolist())
        if len(graph) == len(net.bus) and nx.is_tree(graph):
            for oracle in oracles:
                oracle.net.switch["closed"] = ~net.switch.index.isin(pair)
                oracle.solve(1.0)
            scores[pair] = tuple(np.sum([(one.overload_a.sum(), one.net.res_line.pl_mw.sum()) for one in oracles], 0))
    return set(min(scores, key=scores.get)), min(scores.values())


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_every_engine_finds_what_exhaustive_search_does(seed):
    net, load = meshed(seed), (1.0, 0.7)
    best, (overload_ah, losses_mwh) = best_in_pandapower(net, load)
    for engine in ("native", "highs", "gurobi"):
        result = evaluate(net, load, reconfiguration={"switches": "all"}, engine=engine, until="scan", **OWN)
        found = result.scan.attrs["reconfiguration"]["whole year"]
        assert opened(result, net) == best
        assert (found["after"]["overload_ah"], found["after"]["losses_mwh"]) == pytest.approx((overload_ah, losses_mwh))
        assert float(result.scan.overload_a.sum()) == pytest.approx(overload_ah, abs=0.01)
        assert found["found_by"].startswith("branch exchange" if engine == "native" else "mixed-integer model")
        assert result.scan.attrs["audit"] == "agrees"


def test_case33bw_reaches_its_known_minimum(engine):
    net, own = pandapower.networks.case33bw(), {"root_voltage": 1.0, "engine": engine}
    found = evaluate(net, reconfiguration={"switches": "all"}, until="scan", **own).scan.attrs["reconfiguration"]
    found = found["whole year"]
    assert [found[when]["peak_losses_kw"] for when in ("before", "after")] == pytest.approx([202.68, 139.55], abs=0.01)
    assert found["open"] == ["line:6", "line:8", "line:13", "line:31"]
    assert found["found_by"] == ("branch exchange" if engine == "native" else "mixed-integer model")


def test_each_season_is_priced_on_its_own_configuration():
    """A shop peaks in June and homes in July, at the two ends of a ring that a bus-bus switch may close."""
    net = networks.chain(amps=(55, 400, 400), load_mw=(1.0, 0.5, 1.0))
    networks.line(net, 0, 3, amps=55, in_service=False)
    net.line.loc[2, "from_bus"] = pp.create_bus(net, 12.5)
    pp.create_switch(net, 2, 4, "b")
    net.load["type"] = ["shop", "farm", "home"]
    shapes = {"shop": (1.2, 0.3), "farm": (1.0, 1.0), "home": (0.3, 1.2)}
    given = OWN | {
        "load_shape": hourly(1, 1),
        "load": {"classes": {name: hourly(*shape) for name, shape in shapes.items()}, "scale": 1.25},
        "seasons": {"june": {"months": [6]}},
        "timezone": "Etc/GMT+1",
        "reconfiguration": {"switches": ["line:1", 0, "line:3"], "by": "season"},
    }
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(net, price=40, project={"cost": 1000}, **given)
    found = result.scan.attrs["reconfiguration"]
    assert {name: (one["open"], one["close"]) for name, one in found.items()} == {
        "june": (["line:1"], ["line:3"]),
        "other months": (["switch:0"], ["line:3"]),
    }
    for h, factors in enumerate(([1, 1, 0.25], [0.25, 1, 1])):
        switched = copy.deepcopy(net)
        switched.line["in_service"], switched.switch["closed"] = [True, h == 1, True, True], h == 0
        oracle = Oracle(switched, 1.25 * np.array(factors)[:, None])
        expected = oracle.lmv(2, 40.0, result.mcc.mcc.to_series(), lambda o=oracle, **at: o.solve(1.0, **at))
        assert [float(result.lmv.p_lmv[h, 2]), float(result.lmv.q_lmv[h, 2])] == pytest.approx(expected, rel=1e-4)
        assert oracle.with_procurement(result.procurement.isel(scenario=0, time=h)).overload_a.max() <= 0.02


def test_switching_may_not_buy_less_overload_with_a_worse_voltage():
    net = networks.chain()
    networks.line(net, 0, 3, r=9.0, x=9.0, in_service=False)
    own = {"reconfiguration": {"switches": "lines"}, "root_voltage": 1.0, "until": "scan"}
    assert evaluate(net, voltage_pu=(0.85, 1.05), **own).scan.attrs["hours_overloaded"] == 0
    assert evaluate(net, voltage_pu=(0.95, 1.05), **own).scan.attrs["hours_overloaded"] == 1


def test_switches_that_cannot_be_used_are_called_out():
    net = meshed(0)
    assert said(evaluate(net, reconfiguration={"switches": [0, 1]}, **OWN), "nothing to choose from")
    pp.create_switch(net, 3, 5, "l", closed=False)
    with pytest.raises(lmv.LmvError, match="line:5 is also open at switch:7"):
        evaluate(net, reconfiguration={"switches": [1, 5]}, **OWN)
    net = networks.chain()
    pp.create_ext_grid(net, pp.create_bus(net, 12.5))
    networks.line(net, 3, 4, in_service=False)
    assert said(
        evaluate(net, reconfiguration={"switches": "all"}, ext_grid=0), "leaves line:3 open", "another ext_grid"
    )
