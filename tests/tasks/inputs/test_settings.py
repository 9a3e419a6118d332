"""Settings that would flatter DER are refused, with their remedy."""

import pytest

from lmv import LmvError
from tests.support import networks
from tests.support.studies import evaluate

YEARS = {"years": 3, "growth": 0.01}
FORECAST = [{"year": 2023, "peak_mw": 3}]
COST = {"cost": {"per_kw_year": 50}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": YEARS}, "horizon.discount_rate: missing"),
        ({"forecast": FORECAST, "resources": {"battery": COST}}, "horizon.discount_rate: missing"),
        (
            {"horizon": YEARS | {"discount_rate": 0.05}, "finance": {"discount_rate": 0.07}},
            "finance.discount_rate is 0.07 and horizon.discount_rate is 0.05",
        ),
        (
            {"horizon": YEARS | {"discount_rate": 0.05}, "annualization": {"discount_rate": 0.07, "life_years": 40}},
            "one discount rate",
        ),
        ({"resources": {"demand_response": COST}}, "`demand_response` has a cost but no limit"),
        ({"resources": {"ev": COST}}, "Add `max_share`"),
    ],
)
def test_refused(settings, message):
    with pytest.raises(LmvError, match=message):
        evaluate(networks.chain(), until="scan", **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"horizon": YEARS, "finance": {"discount_rate": 0.07}},
        {"horizon": YEARS | {"discount_rate": 0.07}, "finance": {"discount_rate": 0.07}},
        {"forecast": FORECAST},
        {"resources": {"demand_response": COST | {"max_kw": 50}, "ev": {}}},
    ],
)
def test_accepted(settings):
    assert evaluate(networks.chain(), until="scan", **settings).scan.attrs["hours_overloaded"] == 1
