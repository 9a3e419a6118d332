"""Assets with no model, against the same ratings in a network."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import lmv
from models.errors import LmvError
from tests.support.assets import lossless_net
from tests.support.studies import evaluate, hourly

LOAD = (0.6, 0.9, 1.0, 0.97, 0.7)
YEARS = {
    "until": "decide",
    "horizon": {"years": 3, "growth": 0.03, "discount_rate": 0.07},
    "price": (30.0, 40.0, 90.0, -5.0, 20.0),
}
BANK = [
    {"feeder": "bank", "rating_mw": 14, "peak_mw": 15},
    {"feeder": "north", "parent": "bank", "rating_mw": 8, "peak_mw": 8.5},
    {"feeder": "south", "parent": "bank", "rating_mw": 9, "peak_mw": 6},
]


def assert_same(ours, theirs):
    for cube, names in {
        "scan": ["overload_a", "import_kw"],
        "mcc": ["mcc"],
        "lmv": ["p_lmv", "q_lmv"],
        "procurement": ["gross_der_kw", "p_cost"],
        "value": ["year_tariff_payment", "year_wires_cost", "year_hours_of_need", "case_node_value"],
        "decision": ["firm_kw", "deferral_value", "real_der_cost"],
    }.items():
        for name in names:
            one, other = (getattr(result, cube)[name].to_numpy() for result in (ours, theirs))
            assert one == pytest.approx(other, rel=2e-3, abs=0.05, nan_ok=True), name
    for result in (ours, theirs):
        assert result.decision.attrs["scenarios"]["unconstrained"]["verdict"].startswith("DER is cheaper.")


@pytest.mark.parametrize("power_factor", [1.0, 0.9])
def test_an_asset_gives_the_answer_of_its_lossless_two_bus_network(power_factor):
    settings = YEARS | {"project": {"cost": 2e6}, "resources": {"battery": {"cost": {"per_kw_year": 60}}}}
    asset = {"rating_mva": 10, "power_factor": power_factor, "peak_mw": 10.6 * power_factor}
    net = lossless_net([(0, 10, 10.6 * power_factor)], power_factor)
    assert_same(evaluate(asset, LOAD, **settings), evaluate(net, LOAD, root_voltage=1.0, **settings))


def test_a_bank_is_one_tree_under_one_project():
    settings = YEARS | {"project": {"cost": 2e6}, "resources": {"battery": {"cost": {"per_kw_year": 60}}}}
    net = lossless_net([(0, 14, 0.5), (1, 8, 8.5), (1, 9, 6)])
    ours = evaluate({"assets": BANK}, LOAD, **settings)
    assert_same(ours, evaluate(net, LOAD, root_voltage=1.0, **settings))
    assert ours.mcc.branch.to_numpy().tolist() == ["bank", "north"]
    assert ours.decision.firm_kw.to_numpy()[0, 0] == pytest.approx(1000, rel=1e-3)  # north's 500 count for the bank


def test_a_bank_with_no_peak_carries_its_feeders_and_each_asset_has_its_own_cost():
    rows = [{"feeder": "bank", "rating_mw": 14}, *BANK[1:]]
    result = evaluate({"assets": rows}, LOAD, project={"cost_by_asset": {"bank": 3e6, "north": 4e5}}, until="mcc")
    assert result.scan.import_kw.max() == pytest.approx(14_500)
    assert result.mcc.allocated_cost.to_numpy().tolist() == [3e6, 4e5]


def test_a_peak_at_its_rating_is_no_need():
    assert evaluate({"rating_mw": 11.7, "peak_mw": 11.7}, LOAD, until="scan").scan.attrs["hours_overloaded"] == 0


def test_generation_can_overload_an_asset_in_reverse():
    sun = pd.Series([0, 1, 0.2, 0, 0], pd.date_range("2021-07-01", periods=5, freq="h"), float)
    asset = {"rating_mw": 5, "peak_mw": 2, "generation_mw": 4}
    forecast = [{"year": 2022, "generation_scale": 2}]
    result = evaluate(asset, LOAD, generation={"shape": sun}, forecast=forecast, until="value")
    assert np.sqrt(3) * 12.47 * result.value.year_overload_a.to_numpy() == pytest.approx([0, 8000 - 1800 - 5000])


@pytest.mark.parametrize(
    ("asset", "settings", "words"),
    [
        ({"rating_mva": 10, "peak_mw": 9}, {}, "needs the `power_factor`"),
        ({"rating_mw": 10}, {}, "has no peak"),
        ({"rating_mw": 10, "peak_mw": 9}, {"ampacity_a": {"line:0": 3}}, "needs a network model"),
    ],
)
def test_what_an_asset_cannot_be_given_is_refused(asset, settings, words):
    with pytest.raises(LmvError, match=words):
        evaluate(asset, LOAD, **settings)


def test_a_model_follows_its_forecast_as_pandapower_would():
    """2022 lies between two peaks, a spot load comes in 2023, and the head is rated anew in 2024."""
    net = lossless_net([(0, 10, 4), (1, 6, 4)], ohms=0.3)
    forecast = pd.DataFrame(
        {"year": [2023, 2024], "peak_mw": [9, None], "growth": [None, 0.1], "rating_mva": [None, 14]}
    )
    spot = {"shape": hourly(*LOAD), "spot_loads": [{"bus": 2, "kw": 2000, "year": 2023}]}
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(net, None, 40, {"cost": 1e6}, "decide", forecast=forecast, load=spot, root_voltage=1.0)
    for at, (mw, spot_mw) in enumerate([(4, 0), (4.25, 0), (4.5, 2), (4.95, 2)]):
        net.load.p_mw = [mw, mw + spot_mw]
        pp.runpp(net, numba=False)
        assert result.value.case_peak_a[at, 0].to_numpy() == pytest.approx(1e3 * net.res_line.i_ka.to_numpy(), rel=1e-6)
    assert result.value.case_ampacity_a[3, 0, 0] == pytest.approx(14e3 / np.sqrt(3) / 12.47)
    decision = result.decision.attrs["scenarios"]["unconstrained"]
    assert (result.scan.attrs["hours_overloaded"], decision["first_year_of_need"]) == (0, 2023)
    assert decision["verdict"].startswith("DER wins below") and result.value.case_max_p_lmv[2].max() > 40
