"""The search for DER looks at few buses and days. It must end about where a program with all of them does."""

import numpy as np
import pandapower as pp
import pytest

import lmv
from models.sizing import candidates, search, settling, spells
from tests.support import networks
from tests.support.decisions import FINANCE, PEAKY, carried_kw, decide, loading, one_line, row_of_lines
from tests.support.opendss import random_feeder, written
from tests.support.studies import evaluate, hourly

DAY, ONE_PROJECT = PEAKY[:24], {"cost": 1e8, "divisible": False}
SHEDS = {"kind": "demand_response", "max_event_hours": 24, "power_factor": 1.0}
ENGINE = {"kind": "fixed", "power_factor": 1.0}
RESOURCES = {
    "sheds": {"kind": "demand_response", "max_event_hours": 24, "max_share": 0.3}
    | {"cost": {"per_kw_year": 60, "per_mwh": 1000}},
    "battery": {"hours": [2, 12], "cost": {"per_kw": 968, "per_kwh": 253, "fixed": 20000, "life_years": 15}},
    "pv": {"profile": hourly(*(1 - abs(np.arange(24) - 11) / 6).clip(0)), "cost": {"per_kw": 1920, "life_years": 25}},
}
pytestmark = pytest.mark.filterwarnings("ignore::lmv.LmvWarning")


def cost_alone(folder, seed, kind):
    master = written(folder, random_feeder(seed, buses=14))
    scale = 115 / evaluate(master, DAY, until="scan").scan.max_loading_percent.max().item()
    settings = {"load": {"shape": hourly(*DAY), "scale": scale}, "resources": {kind: RESOURCES[kind]}}
    return lmv.evaluate(
        master, None, 40.0, ONE_PROJECT, "decide", finance=FINANCE, **settings
    ).decision.alone_cost.item()


@pytest.mark.parametrize(
    ("seed", "kind", "within"),
    [
        *((seed, "sheds", 0.01) for seed in (6, 16, 35, 52, 77)),
        *((seed, "battery", 0.03) for seed in (14, 37)),
        *((seed, "pv", 0.03) for seed in (54, 61)),  # after sunset, reactive power clears it, and only at some buses
    ],
)
def test_a_few_buses_do_about_as_well_as_all_of_them_in_the_program(tmp_path, monkeypatch, seed, kind, within):
    found = cost_alone(tmp_path, seed, kind)
    monkeypatch.setattr(candidates, "FEW", 1000)
    assert found == pytest.approx(cost_alone(tmp_path, seed, kind), rel=within)


def test_what_was_chosen_and_cleared_is_not_lost_when_it_is_settled(tmp_path, monkeypatch):
    """With regulators and a switched capacitor, the chosen units alone get other tangents, and fall just short."""
    monkeypatch.setattr(candidates, "FEW", 1000)
    assert 0 < cost_alone(tmp_path, 67, "pv") < 550_000


def spied(monkeypatch, module, name):
    """The arguments of each call."""
    calls, called = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(given) or called(*given))
    return calls


def laterals(loads_mw):
    """Each is a `one_line` of its own."""
    net = one_line(loads_mw[0])
    for mw in loads_mw[1:]:
        networks.line(net, 0, bus := pp.create_bus(net, 12.47), 0.1, 0.1, 230)
        pp.create_load(net, bus, mw)
    return net


def by_class(net, shapes, resources, days_later=0):
    classes = {kind: hourly(*shape).shift(days_later, "D") for kind, shape in shapes.items()}
    settings = {"load": {"classes": classes}, "resources": resources, "root_voltage": 1.0}
    return lmv.evaluate(net, None, 40.0, ONE_PROJECT, "decide", **settings).decision.squeeze(["scenario", "year"])


def test_a_rough_choice_that_overlooks_the_last_kw_is_made_again_exactly(monkeypatch):
    """The first kW wins back more losses than the last, so by its slope the cheap resource would do."""
    monkeypatch.setattr(search, "ALL_DAYS", 0)
    net, choices = row_of_lines([230], [4.8], ohm=2.0), spied(monkeypatch, search, "_choose")
    kw = decide(net, (1.0,)).decision.firm_kw.item()
    cheap, dear = (ENGINE | {"cost": {"per_kw_year": price}} for price in (10, 100))
    stored = decide(net, np.tile(DAY, 4), resources={"cheap": cheap | {"max_kw": 0.9995 * kw}, "dear": dear}).decision
    sizes = stored.size_kw.sum("node").values.ravel()
    assert [roughly for problem, *_, roughly in choices if len(problem.options) == 2][-2:] == [True, False]
    assert sizes[0] == pytest.approx(0.9995 * kw) and loading(net, {1: sizes.sum()}) == pytest.approx(1, abs=1e-5)


def test_a_pool_that_is_trimmed_to_buses_with_no_load_at_noon_gets_the_others_back(monkeypatch):
    net, trims = row_of_lines([230, *[900] * 11], [0.9] * 6 + [0.5] * 6), spied(monkeypatch, settling, "trimmed")
    net.load["type"] = ["shop"] * 6 + ["home"] * 6
    shapes = {"shop": (1.0, 0.1, 5 / 9), "home": (0.0, 0.2, 1.0)}
    stored = by_class(net, shapes, {"sheds": SHEDS | {"max_share": 0.5, "cost": {"per_kw_year": 50}}})
    shops_kw = stored.size_kw.sel(node=list(range(1, 7))).sum().item()
    assert stored.outcome.item() == 2 and shops_kw >= 5400 - carried_kw()
    assert stored.size_kw.sum().item() == pytest.approx(stored.firm_kw.item(), rel=0.02)
    assert len(trims) > 1


def test_one_of_many_needs_that_the_sample_misjudged_gets_more_der_with_no_new_choice(monkeypatch):
    """The last lateral's need is small and on few of the days, but on more than demand response has events for."""
    net, choices, days = laterals([5.4] * 7 + [5.022]), spied(monkeypatch, search, "_choose"), np.arange(40)
    net.load["type"] = ["often"] * 7 + ["seldom"]
    peaks = {"often": np.linspace(0.93, 1, 40), "seldom": np.where(np.isin(days, [0, 1, 10, 11, 20]), 1, 0.8)}
    shapes = {kind: np.outer(peak, np.where(np.arange(24) == 17, 1, 0.5)).ravel() for kind, peak in peaks.items()}
    sheds = SHEDS | {"max_events": 2, "max_kw": 70, "nodes": [8], "cost": {"per_kw_year": 10}}
    stored = by_class(net, shapes, {"sheds": sheds, "engine": ENGINE | {"cost": {"per_kw_year": 100}}})
    lacking_kw = 5022 - carried_kw() - 70 * 2 / 5
    assert stored.size_kw.sel(node=8).values == pytest.approx([70, lacking_kw], rel=2e-3)
    assert sum(len(problem.options) == 2 for problem, *_ in choices) == 1


@pytest.mark.parametrize("days_later", [0, 172], ids=["one year", "two years"])
def test_demand_response_that_is_sized_spell_by_spell_keeps_to_each_years_events(monkeypatch, days_later):
    """Each day's need is one hour, so the least size is the need of a year's days over its events."""
    monkeypatch.setattr(spells, "UNIT_HOURS", 1)
    monkeypatch.setattr(spells, "SHORTEST_SPELL", 5)
    net, sized, peaks = laterals([5.4] * 8), spied(monkeypatch, spells, "_sized"), 0.97 + 0.03 * np.cos(np.arange(24))
    net.load["type"] = "town"
    shapes = {"town": np.outer(peaks, np.where(np.arange(24) == 17, 1, 0.5)).ravel()}
    costs = {"dear energy": {"per_kw_year": 10, "per_mwh": 1e4}, "no energy": {"per_kw_year": 10}}
    resources = {name: SHEDS | {"max_events": 3, "cost": cost} for name, cost in costs.items()}
    stored, need_kw = by_class(net, shapes, resources, days_later), 5400 * peaks - carried_kw()
    least_kw = 8 * max(year.sum() for year in np.split(need_kw, [12] if days_later else [])) / 3
    assert stored.alone_kw.values == pytest.approx(least_kw, rel=5e-3) and len(sized) > 8
    assert -np.diff(stored.alone_cost.values) == pytest.approx(1e4 * 8 * need_kw.sum() / 1e3, rel=5e-3)


def test_a_mix_that_is_sized_spell_by_spell_costs_about_what_the_whole_program_does(monkeypatch):
    net, rng = laterals([5.6] * 8), np.random.default_rng(0)
    net.load["type"] = ["town"] * 4 + ["farm"] * 4
    weather = rng.uniform(0.88, 1, 16)
    shapes = {kind: np.outer(weather * rng.uniform(0.98, 1, 16), DAY).ravel() for kind in ("town", "farm")}
    resources = {
        "pv": {"profile": hourly(*np.tile((1 - abs(np.arange(24) - 13) / 7).clip(0), 16)), "cost": {"per_kw_year": 15}},
        "battery": {"hours": [1, 6], "cost": {"per_kw_year": 60, "per_mwh": 300}},
        "sheds": SHEDS | {"max_events": 4, "max_share": 0.04, "cost": {"per_kw_year": 10, "per_mwh": 500}},
    }
    resources["pv"] |= {"max_kw": 300}
    whole, sized = by_class(net, shapes, resources), spied(monkeypatch, spells, "_sized")
    monkeypatch.setattr(spells, "UNIT_HOURS", 1)
    monkeypatch.setattr(spells, "SHORTEST_SPELL", 12)
    found = by_class(net, shapes, resources)
    assert (found.size_kw.sum("node") > 0).all() and len(sized) > 2
    assert 0.999 < found.real_der_cost / whole.real_der_cost < 1.07
