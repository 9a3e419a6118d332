"""Ordering or waiting, against a tree solved on paper."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from models.planning.finance import Rates
from models.planning.waiting import Tree
from tests.support.studies import evaluate, said

V = 1 / 1.1
ASSET = {"rating_mw": 10, "peak_mw": 9}
TWO_CASES = {
    "years": 4,
    "discount_rate": 0.1,
    "lead_years": 2,
    "case_known_in": 2022,
    "cases": {"low": {"probability": 0.6}, "high": {"probability": 0.4}},
}
HIGH = [{"year": year, "case": "high", "peak_mw": mw} for year, mw in ((2022, 9.5), (2023, 11), (2024, 12))]


def decided(price, **horizon):
    """The wires cost 150,000 a year. In `high`, 1 MW is lacking in 2023 and 2 MW in 2024; in `low`, nothing."""
    resources = {"engine": {"kind": "fixed", "cost": {"per_kw_year": price}}} if price else {}
    settings = {"forecast": HIGH, "horizon": TWO_CASES | horizon, "resources": resources}
    return evaluate(ASSET, project={"cost": 1e6}, until="decide", **settings)


def test_the_worth_of_waiting_is_that_of_the_tree_on_paper():
    """DER at 400 costs 400,000 in 2023 and 800,000 in 2024, so it never beats wires that are sure to be needed.

    Ordered now, the wires cost 150,000 in 2023 and 2024 in both cases. Ordered in 2022, and only in `high`, they serve
    from 2024, and DER bridges 2023.
    """
    answer = decided(400).decision.isel(scenario=0)
    now, wait = 150_000 * (V**2 + V**3), 0.4 * (400_000 * V**2 + 150_000 * V**3)
    assert answer.plan_cost.to_numpy() == pytest.approx([now, now, wait], rel=1e-3)
    assert float(answer.worth_of_waiting) == pytest.approx(now - wait, rel=3e-3)
    assert answer.plan_in_service.to_numpy().tolist() == [[2023, 2023], [2023, 2023], [0, 2024]]
    assert float(answer.expected_net_benefit) == 0
    assert float(answer.waiting_break_even) == pytest.approx((now - 0.4 * 150_000 * V**3) / (400 * V**2), rel=1e-3)


def test_each_case_has_its_answer_and_they_are_weighed():
    answer = decided(100).decision
    cases = {case: own["unconstrained"] for case, own in answer.attrs["cases"].items()}
    assert (cases["low"]["verdict"], cases["high"]["verdict"]) == ("No overload.", "DER is cheaper.")
    assert (cases["high"]["first_year_of_need"], cases["high"]["deferral_years"]) == (2023, 1)
    assert cases["high"]["net_benefit"] == pytest.approx(50_000 * V**2, rel=3e-3)
    assert answer.expected_net_benefit.item() == pytest.approx(0.4 * 50_000 * V**2, rel=3e-3)
    assert answer.case_firm_kw.sel(case="high").to_numpy().ravel() == pytest.approx([0, 0, 1000, 2000], rel=1e-3)


def test_without_costs_there_is_a_price_below_which_waiting_wins_and_no_worth():
    result = decided(None, case_known_in=None)
    waiting = result.decision.attrs["waiting"]["unconstrained"]
    assert (waiting["case_known_in"], waiting["probability_of_need"]) == (2023, 0.4)  # 2022 tells them apart
    assert waiting["waiting_break_even"] == pytest.approx(150 * (V**2 + V**3) / (0.4 * (V**2 + 2 * V**3)), rel=1e-3)
    assert waiting["worth_of_waiting"] is None and waiting["expected_net_benefit"] is None
    assert not said(result, "discount")


def tree(wires, der, known, lead, probability=(0.5, 0.5)):
    return Tree(np.array(probability), np.array(wires, float), np.array(der, float), known, lead, Rates(0.0))


def test_der_is_bought_for_the_worst_case_until_the_case_is_known():
    found = tree([[9, 9, 9], [0, 0, 0]], [[2, 4, 20], [0, 0, 0]], known=1, lead=0)
    assert (found.wait.cost, found.wait.in_service.tolist()) == (2 + 0.5 * (4 + 9), [2, 3])


def test_where_der_cannot_bridge_waiting_is_worth_nothing():
    found = tree([[0, 9, 9], [0, 0, 0]], [[0, np.inf, np.inf], [0, 0, 0]], known=1, lead=1)
    assert (found.wait.cost, found.fixed.cost, found.worth_of_waiting) == (np.inf, 18, 0)


@settings(max_examples=60)
@given(st.lists(st.integers(0, 30), min_size=5, max_size=5), st.integers(0, 4), st.integers(0, 5), st.integers(0, 3))
def test_with_nothing_to_learn_waiting_is_worth_nothing(der, first, known, lead):
    need = np.arange(5) >= first
    assert tree([10 * need] * 2, [der * need] * 2, known, lead).worth_of_waiting == 0
