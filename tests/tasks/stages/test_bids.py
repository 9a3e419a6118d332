"""Bids, and the parts of a project that may be built beside them."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import lmv
from tests.support import in_process
from tests.support.decisions import answer, carried_kw, decide, loading, one_line, row_of_lines

HEADER = "name,feeder,node,resource,kw,per_kw_year,per_mwh,divisible\n"
TWO_TIGHT_LINES = [230, 120, 400], [2.6, 1.5, 1.4]


def bid(name, node, kw, per_kw_year, **more):
    return {"name": name, "node": node, "kw": kw, "per_kw_year": per_kw_year} | more


def amps(kw):
    """In the lines of TWO_TIGHT_LINES, with these kW at buses 1 to 3, by a sweep of complex voltages."""
    volts, va = np.full(3, 12_470 / 3**0.5, complex), (1e6 * np.array(TWO_TIGHT_LINES[1]) - 1e3 * kw) / 3
    for _ in range(8):
        current = np.cumsum(np.conj(va / volts)[::-1])[::-1]
        volts = 12_470 / 3**0.5 - np.cumsum((0.1 + 0.1j) * current)
    return np.abs(current)


def cheapest_by_trial(bids, part_costs):
    """Every set of whole bids and of the two upgrades, in order of cost, until one holds."""
    prices, offered = [one["kw"] * one["per_kw_year"] for one in bids] + part_costs, [one["kw"] for one in bids]
    for taken in sorted(product((0, 1), repeat=len(prices)), key=lambda taken: np.dot(taken, prices)):
        kw = np.bincount([one["node"] - 1 for one in bids], np.multiply(offered, taken[:-2]))
        if (amps(kw) <= TWO_TIGHT_LINES[0] + 100 * np.array([*taken[-2:], 0])).all():
            return float(np.dot(taken, prices)), taken
    raise AssertionError("none would do")


@pytest.mark.parametrize("seed", range(3))
def test_whole_bids_and_parts_match_exhaustive_search(seed, engine):
    rng, net = np.random.default_rng(seed), row_of_lines(*TWO_TIGHT_LINES)
    bids = [
        bid(f"b{k}", k % 3 + 1, float(rng.integers(100, 400)), float(rng.integers(20, 90)), divisible=False)
        for k in range(7)
    ]
    costs = [(9e5, 9e5), (9e5, 1e4), (5e4, 9e5)][seed]
    upgrades = [{"branch": f"line:{k}", "cost": cost, "added_ampacity_a": 100} for k, cost in enumerate(costs)]
    stored = decide(net, project={"upgrades": upgrades}, bids=bids, engine=engine).decision.isel(scenario=0, year=0)
    cost, taken = cheapest_by_trial(bids, [0.15 * one for one in costs])
    assert float(stored.real_der_cost + stored.built_cost) == pytest.approx(cost)
    assert stored.accepted_kw.values == pytest.approx([one["kw"] * own for one, own in zip(bids, taken, strict=False)])
    assert tuple(stored.built.values) == taken[7:]


def test_many_whole_bids_match_a_knapsack():
    rng = np.random.default_rng(0)
    kw, price = rng.integers(20, 200, 40), rng.integers(40, 60, 40)
    least = np.append(0.0, np.full(int(np.ceil(6000 - carried_kw())), np.inf))  # by the kW that are to be covered
    for size, cost in zip(kw, kw * price, strict=True):
        least = np.minimum(least, least[np.maximum(np.arange(len(least)) - size, 0)] + cost)
    bids = [bid(f"b{k}", 1, int(kw[k]), int(price[k]), divisible=False) for k in range(40)]
    assert answer(decide(one_line(6), bids=bids))["real_der_cost"] == pytest.approx(least[-1], rel=1e-4)


def test_a_divisible_bid_tops_up_a_whole_one_and_each_is_worth_its_lmvs():
    net = row_of_lines(*TWO_TIGHT_LINES)
    bids = pd.DataFrame([bid("whole", 3, 400, 10, divisible="no"), bid("part", 1, 900, 50, per_mwh=2000)])
    result = decide(net, bids=bids)
    rest = brentq(lambda kw: loading(net, {3: 400, 1: kw}) - 1, 0, 900, xtol=1e-3)
    assert result.decision.accepted_kw.values.ravel() == pytest.approx([400, rest], rel=1e-3)
    assert result.decision.bid_payment.values.ravel() == pytest.approx([4000, 52 * rest], rel=1e-3)
    price = (result.lmv.p_lmv - result.lmv.p_energy).values[0]
    assert result.decision.bid_value.values == pytest.approx([0.4 * price[3], 0.9 * price[1]])


def test_a_bid_sheds_no_load_that_is_not_there():
    result = decide(row_of_lines([230, 400], [5.5, 0]), bids=[bid("ghost", 2, 900, 1, resource="demand_response")])
    assert answer(result)["verdict"].startswith("DER cannot defer")
    assert result.decision.bid_value == 0


def test_an_unknown_node_names_its_row():
    with pytest.raises(lmv.LmvError, match=r"row 2 \(b\).*9"):
        decide(one_line(6), bids=[bid("a", 1, 100, 5), bid("b", 9, 100, 5)])


def test_bids_reach_the_summary_and_the_page_and_only_their_feeder_runs_again(study):
    (study.folder / "bids.csv").write_text(f"{HEADER}<b>Mill,hot,3,,500,5,,no\n")
    study.set("bids", "bids.csv")
    in_process.run(study)
    row, page = study.summary()["hot"], (study.results / "report_files/hot.html").read_text()
    assert (row["verdict"][:15], row["deferral_years"], float(row["net_benefit"])) == ("DER is cheaper.", "1", 500)
    assert "for a net benefit of $500" in page and "&lt;b&gt;Mill" in page and "Sign the bid" in page
    in_process.edit(study, "bids.csv", ",5,", ",7,")
    assert {name: list(stages) for name, stages in in_process.run(study).ran.items()} == {"hot": ["decide"]}
    assert study.summary()["hot"]["verdict"].startswith("Wires are cheaper.")
