"""What a resource can really do: with its recharging, its bus's load, its events and its season."""

from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import lmv
from tests.support import networks
from tests.support.decisions import CLOCK, FLAT, HOT, PEAKY, carried_kw, decide, least_battery, one_line, row_of_lines
from tests.support.studies import hourly, said

value = partial(decide, until="value")
EVENING = np.where((CLOCK >= 18) & (CLOCK < 21), 1, 0.5)
pytestmark = pytest.mark.filterwarnings("ignore::lmv.LmvWarning")


@pytest.mark.parametrize(("shape", "mw"), [(PEAKY, 6), (FLAT, 5.5), (FLAT, 5.3), (HOT, 6.4)])
def test_the_firm_share_of_a_battery_allows_for_recharging(shape, mw):
    share = value(one_line(mw), shape, resources={"battery": {"reactive": False}}).value.firm_share.values[0, 1]
    assert share == pytest.approx((1e3 * mw - carried_kw()) / (least_battery(1e3 * mw * shape) or np.inf), rel=0.01)


@pytest.mark.parametrize(("later", "share"), [(0.88, 0), (0.5, 1)])
def test_the_firm_share_of_managed_charging_allows_for_its_rebound(later, share):
    stored = value(one_line(5.6), np.maximum(EVENING, later), resources={"ev": {"hours": 3, "depart": 0}}).value
    assert stored.firm_share.values[0, 1] == pytest.approx(share)


@pytest.mark.parametrize("kind", ["demand_response", "ev"])
def test_members_together_shed_no_more_than_their_bus_has(kind):
    portfolio = [{"resource": kind, "node": node, "kw": 600} for node in (2, 2, 3)]
    result = value(row_of_lines([230, 400, 400], [5.4, 0.1, 0]), EVENING, resources={kind: {}}, portfolio=portfolio)
    kw = result.value.member_p_kw.values
    assert ((kw[0] + kw[1]).max(), kw[2].max()) == pytest.approx((100, 0), abs=1e-4)
    assert not result.value.attrs["portfolio"]["clears"] and said(result, "at most 100 kW of load to shed")
    assert (result.value.p_value.values[0, 1:] > 0).tolist() == [True, True, False]


def test_events_are_counted_in_each_calendar_year():
    time = pd.date_range("2017-12-20", "2018-01-10 23:00", freq="h")
    load = pd.Series(np.where((time.hour == 17) & (time.year == 2018), 1, 0.5), time)
    stored = lmv.evaluate(
        one_line(5.5), load, 40, {"cost": 5e5}, "value", resources={"demand_response": {"max_events": 4}}
    )
    assert stored.value.firm_share.values[0, 1] == pytest.approx(0.4)


def test_a_bus_that_is_switched_away_for_a_season_has_no_firm_share():
    net = row_of_lines([200], [4])
    pp.create_loads(net, pp.create_buses(net, 2, 12.47), [2, 1])
    for start, end, amps, closed in ((0, 2, 200, True), (1, 3, 400, True), (2, 3, 400, False)):
        networks.line(net, start, end, 0.1, 0.1, amps, in_service=closed)
    time = pd.date_range("2018-05-31", periods=48, freq="h")
    seasons = {
        "may": {"months": [5], "ampacity_a": {"line:0": 220, "line:1": 100}},
        "june": {"months": [6], "ampacity_a": {"line:0": 150}},
    }
    own = {
        "seasons": seasons,
        "reconfiguration": {"switches": ["line:2", "line:3"], "by": "season"},
        "root_voltage": 1.0,
    }
    load = pd.Series(np.where(time.hour == 18, 1, 0.5), time)
    result = lmv.evaluate(net, load, 40, {"cost": 5e5}, "value", resources={"fixed": {}}, **own)
    may, june = result.scan.overload_a.sel(branch="line:0").values[[18, 42]]
    assert result.value.firm_share.values[0] == pytest.approx([0, 1, 0, 0])
    assert result.value.dependable_share.values[0, 3] == pytest.approx(may / (may + june), rel=0.01)


def test_a_voltage_violation_with_no_cost_leaves_the_shares_as_they_are():
    shape, resources = (0.6, 0.9, 1.0), {"fixed": {"profile": hourly(0, 0.5, 1)}}
    inside, outside = (
        value(networks.chain(), shape, resources=resources, voltage_pu=(low, 1.05)).value for low in (0.9, 0.995)
    )
    np.testing.assert_allclose(outside.dependable_share, inside.dependable_share)
    np.testing.assert_allclose(outside.firm_share, inside.firm_share)
