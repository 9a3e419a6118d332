"""The stage `hosting`: its hours, buses, years and seasons."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import lmv
from models.hosting.headroom import Criterion
from models.status import HourStatus
from tests.support import networks
from tests.support.decisions import row_of_lines
from tests.support.studies import evaluate, hourly, said

ASSET = {"rating_mw": 10, "peak_mw": 8}


def hosted(net, load=(1.0,), hosting=None, **settings):
    return evaluate(net, load, until="scan", hosting=hosting or {}, **settings).hosting


def test_an_asset_takes_what_its_rating_leaves():
    hosting = hosted(ASSET, (1.0, 0.5)).isel(node=1)
    np.testing.assert_allclose([hosting.load_kw, hosting.generation_kw], [[2000, 6000], [18000, 14000]], rtol=0.005)
    assert (hosting.firm_load_kw, hosting.firm_generation_kw) == (hosting.load_kw[0], hosting.generation_kw[1])
    no_export = hosted(ASSET, (1.0, 0.5), {"reverse_flow": False}).isel(node=1)
    np.testing.assert_allclose(no_export.generation_kw, [8000, 4000], rtol=0.005)
    assert no_export.firm_generation_criterion == Criterion.REVERSE_FLOW


def test_a_later_year_has_its_own_load():
    horizon = {"years": 3, "discount_rate": 0.07, "cases": {"low": {"growth": 0}, "high": {"growth": 0.1}}}
    hosting = hosted(ASSET, hosting={"year": 2023, "case": "high"}, horizon=horizon)
    assert hosting.firm_load_kw[1] == pytest.approx(10_000 - 8000 * 1.21, rel=0.005)
    assert (hosting.attrs["year"], hosting.attrs["case"]) == (2023, "high")
    with pytest.raises(lmv.LmvError, match=r"hosting\.year: 2024 .* from 2021 to 2023"):
        hosted(ASSET, hosting={"year": 2024}, horizon=horizon)


def test_a_year_has_576_hours_each_with_the_rating_of_its_season():
    time = pd.date_range("2021", periods=8760, freq="h", tz="America/Chicago")
    shape = pd.Series(np.random.default_rng(0).uniform(0.3, 1, 8760), time)
    sun = pd.Series(np.where(time.hour == 12, 1.0, 0.1 * (time.hour == 9)), time)
    settings = {
        "seasons": {"summer": {"months": [7], "rating_mva": {"asset": 9}}},
        "resources": {"pv": {"profile": sun}},
    }
    with warnings.catch_warnings(action="ignore", category=lmv.LmvWarning):
        hosting = lmv.evaluate(ASSET, shape, until="scan", timezone="America/Chicago", hosting={}, **settings).hosting
    table = hosting.isel(node=1)[["load_kw", "generation_kw"]].to_dataframe().groupby(["month", "hour"])
    load_kw = (8000 * shape / shape.max()).groupby([time.month, time.hour])
    rating_kw = np.where(load_kw.max().index.get_level_values(0) == 7, 9000, 10_000)
    assert hosting.sizes["time"] == 576
    np.testing.assert_allclose(table.load_kw.min(), rating_kw - load_kw.max(), rtol=0.005)
    np.testing.assert_allclose(table.generation_kw.min(), rating_kw + load_kw.min(), rtol=0.005)
    assert hosting.pv_kw[1] == table.generation_kw.min().xs(12, level="hour").min()


def test_only_primary_buses_are_studied_unless_others_are_named():
    assert hosted(networks.substation()).node.values.tolist() == list(range(7))
    assert hosted(networks.substation(), hosting={"nodes": "all"}).sizes["node"] == 8
    assert hosted(networks.substation(), hosting={"nodes": [7, 2]}).node.values.tolist() == [2, 7]
    with pytest.raises(lmv.LmvError, match=r"hosting\.nodes: the network has no bus"):
        hosted(networks.substation(), hosting={"nodes": [70]})


def test_an_existing_overload_leaves_no_room_and_needs_no_project():
    with warnings.catch_warnings(action="ignore", category=lmv.LmvWarning):
        hosting = lmv.evaluate(networks.chain(), hourly(1.0, 0.5), 40, hosting={}).hosting.sel(node=[1, 3])
    assert hosting.load_kw[0].values.tolist() == [0, 0]  # at node 1 it would lower the voltage behind the line
    assert hosting.asset[hosting.load_asset[0]].values.tolist() == ["line:1", "line:1"]
    assert (hosting.load_kw[1] > 900).all() and (hosting.generation_kw > 1000).all()


def test_an_hour_with_no_power_flow_has_a_status_and_no_number():
    result = evaluate(networks.chain(load_mw=(0, 0, 60)), (0.01, 1.0), until="scan", hosting={})
    hosting = result.hosting.sel(node=3)
    assert hosting.status.values.tolist() == [HourStatus.OK, HourStatus.COLLAPSE]
    assert hosting.load_kw[0] > 0 and np.isnan([hosting.load_kw[1], hosting.firm_load_kw]).all()
    assert hosting.load_criterion[1] == hosting.firm_generation_criterion == Criterion.UNSOLVED
    assert said(result, "hosting", "1 hour", "no power flow")


def test_a_source_that_steps_down_keeps_overvoltage_from_binding():
    net, rules = networks.chain(amps=(900, 900, 900)), {"voltage_change": None}
    result = evaluate(net, until="scan", hosting=rules, root_voltage="highest")
    assert result.hosting.generation_criterion[0, 3] == Criterion.THERMAL
    assert said(result, "Hosting capacity may be too high", "highest")
    assert hosted(net, hosting=rules).generation_criterion[0, 3] == Criterion.OVERVOLTAGE


def test_outages_leave_it_as_it_is():
    plain = hosted(networks.substation(), (0.4, 1.0))
    with_outages = hosted(networks.substation(), (0.4, 1.0), contingencies={"outages": ["line:2"]})
    np.testing.assert_allclose(with_outages.load_kw, plain.load_kw)


def test_generation_with_no_shape_takes_its_room_from_new_generation_and_gives_none_to_load():
    bare, with_pv = row_of_lines([230], [1.0]), row_of_lines([230], [1.0])
    pp.create_sgen(with_pv, 1, 2.0)
    before, after = (evaluate(net, hosting={"nodes": [1]}, until="scan").hosting for net in (bare, with_pv))
    assert after.generation_kw.item() == pytest.approx(before.generation_kw.item() - 2000, rel=0.01)
    assert after.load_kw.item() == pytest.approx(before.load_kw.item())
