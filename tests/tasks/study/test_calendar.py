import warnings

import numpy as np
import pandas as pd
import pytest

import lmv
from tasks.study.calendar import yearly_weights
from tests.support import networks


def annual_figures(start, end):
    time = pd.date_range(start, end, freq="h", inclusive="left")
    hot = (time.month == 7) & (time.day < 4) & (time.hour == 17)
    cold = (time.month == 1) & (time.day == 9) & (time.hour == 8)
    shape, horizon = pd.Series(0.5 + 0.5 * hot + 0.48 * cold, time), {"years": 1, "growth": 0, "discount_rate": 0.07}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmv.LmvWarning)
        result = lmv.evaluate(networks.chain(), shape, 40.0, {"cost": 5e4}, until="value", horizon=horizon)
    value, paid = result.value, result.procurement.attrs["scenarios"]["unconstrained"]["der_cost"]
    return [
        paid,
        *(one.item() for one in (result.mcc.mcc, value.year_hours_of_need, value.year_der_mwh, value.node_value[3])),
    ]


@pytest.mark.parametrize("period", [("2018-01", "2020-01"), ("2018-07", "2019-09"), ("2019-01", "2020-07")], ids=str)
def test_equal_years_give_the_same_annual_figures_wherever_the_period_is_cut(period):
    assert annual_figures(*period) == pytest.approx(annual_figures("2018-01", "2019-01"), rel=1e-6)


def test_a_leap_day_counts_as_its_february_does():
    weights = yearly_weights(pd.date_range("2019-01", "2021-01", freq="h", inclusive="left"))
    np.testing.assert_array_equal(weights, 0.5)
    np.testing.assert_array_equal(yearly_weights(pd.date_range("2020-01", periods=8784, freq="h")), 1)
