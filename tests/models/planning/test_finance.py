"""Against National Grid's marginal cost study of 2025, whose rates are paid at the end of a year."""

import pytest

from models.planning.finance import Rates, deferral_share

RATES = Rates(0.0687, 0.021)


@pytest.mark.parametrize(("revenue_requirement", "life", "printed"), [(2.7396, 56.69, 14.13), (1.5879, 61.55, 8.06)])
def test_its_printed_rates(revenue_requirement, life, printed):
    assert round(100 * 1.0687 * deferral_share(RATES, life, revenue_requirement, 0.0), 2) == printed


def test_deferring_a_million_of_line():
    worth = RATES.net_benefit(1e6 * deferral_share(RATES, 56.69, 2.7396, 0.0) * RATES.inflated(10))
    assert worth[[0, 4, 9]] == pytest.approx([132_212, 604_624, 1_085_835], abs=1)


def test_with_no_real_interest_capital_is_spread_evenly():
    assert Rates(0.03, 0.03).carrying_charge(20) == 1 / 20
