"""Each kind of resource against a closed form, a case solved on paper, or brute force."""

from itertools import combinations

import numpy as np
import pytest

from models.resources.firmness import firm_share
from models.resources.kinds import DemandResponse, FixedProfile, Inverter, ManagedCharging, Window
from models.resources.valuation import best_response, dependable_share, linear_response


def window(hours, length=48):
    return Window(np.array(hours), np.arange(length) // 24, np.arange(length) % 24)


def run(resource, hours, p_price, q_price=None, length=48):
    """The output and its worth, each for real and for reactive power."""
    prices = np.array([[p_price], [q_price or [0] * len(hours)]], float)
    output = best_response(resource, window(hours, length))(prices)
    return output[:, 0], (prices * output).sum(axis=(1, 2))


def battery(hours, efficiency=1.0, sun=0.0, **more):
    return Inverter(np.zeros(48) + sun, **{"reactive": False, "power": 1.0} | more, energy=hours, efficiency=efficiency)


def test_pv_follows_its_closed_form():
    """In turn: full sun, sun below the price's angle, night, and a price against real power."""
    pv = Inverter(np.array([1.0, 0.6, 0.0, 0.9]), reactive=True)
    output, worth = run(pv, [0, 1, 2, 3], [400, 400, 400, -100], [300, 300, -300, 50], length=4)
    np.testing.assert_allclose(output, [[0.8, 0.6, 0, 0], [0.6, 0.8, -1, 1]])
    assert worth == pytest.approx([320 + 240, 180 + 240 + 300 + 50])


def test_no_point_of_the_inverters_circle_beats_the_closed_form_or_the_linear_program():
    rng, angle = np.random.default_rng(0), np.linspace(-np.pi, np.pi, 20_001)[:, None]
    sun, (p, q) = rng.uniform(0, 1.1, 48), rng.normal(50, 100, (2, 48))
    searched = (p * np.clip(np.cos(angle), 0, sun) + q * np.sin(angle)).max(axis=0).sum()
    assert run(Inverter(sun, True), range(48), p, list(q))[1].sum() == pytest.approx(searched, rel=1e-4)
    by_program = run(Inverter(sun, True, power=1e-9, energy=1e-9), range(48), p, list(q))[1].sum()
    assert searched * (1 - 1e-3) <= by_program <= searched * (1 + 1e-4)


def test_the_battery_solved_on_paper():
    """One hour of storage at 80%, in a run of congested hours priced 100, 20, 300 and 200.

    It arrives full and sells at 100. It buys 1 at 20, which stores 0.8. That leaves it 0.2 short for the hour at
    300, so it keeps 0.2 back from the first hour. Buying at 300 to sell at 200 cannot pay.
    """
    output, worth = run(battery(1.0, 0.8), [12, 13, 14, 15], [100, 20, 300, 200])
    np.testing.assert_allclose(output[0], [0.8, -1, 1, 0], atol=1e-9)
    assert worth == pytest.approx([80 - 20 + 300, 0])


def test_a_battery_recharges_between_events_only_as_fast_as_it_can():
    assert run(battery(2.0, 0.5), [10, 11, 13, 14], [100] * 4)[1][0] == pytest.approx(250)
    assert run(battery(2.0, 0.5), [10, 11, 34, 35], [100] * 4)[1][0] == pytest.approx(400)


def test_hours_without_a_price_are_the_same_as_a_price_of_zero():
    rng = np.random.default_rng(1)
    hours, dense = np.sort(rng.choice(48, 20, replace=False)), np.zeros((2, 48))
    dense[:, hours] = rng.normal(40, 60, (2, 20))
    sun = np.maximum(np.sin((np.arange(48) - 6) * np.pi / 12), 0)
    hybrid = battery(2.0, 0.8, sun, power=0.5, grid_charging=False, reactive=True)
    for resource in (battery(3.0, 0.8), hybrid, DemandResponse(1, 3, 0.3), ManagedCharging(18, 13, 2.5)):
        sparse = run(resource, hours, dense[0, hours], list(dense[1, hours]))[1].sum()
        assert sparse == pytest.approx(run(resource, range(48), dense[0], list(dense[1]))[1].sum(), rel=1e-6)


def test_a_battery_behind_pv_may_be_held_to_the_sun():
    sun = np.where(np.arange(48) == 12, 0.5, 0.0)
    assert run(battery(4.0, 0.9, sun, grid_charging=False), [19, 20], [100, 50])[1][0] == pytest.approx(45)
    assert run(battery(4.0, 0.9, sun), [19, 20], [100, 50])[1][0] == pytest.approx(150)


def test_demand_response_takes_the_best_events():
    price = np.random.default_rng(2).uniform(0, 100, 120)
    best_of_day = [max(day[start : start + 3].sum() for start in range(24)) for day in price.reshape(5, 24)]
    expected = max(map(sum, combinations(best_of_day, 2)))
    assert run(DemandResponse(2, 3, 0.0), range(120), price, length=120)[1][0] == pytest.approx(expected)


def test_managed_charging_moves_load_within_the_stay():
    """It would charge at 18:00 and 19:00, and leaves at 22:00. The two cheapest hours are 19:00 and 21:00."""
    output, worth = run(ManagedCharging(18, 4, 2.0), [17, 18, 19, 20, 21], [999, 300, 50, 200, 80])
    np.testing.assert_allclose(output[0], [0, 1, 0, 0, -1], atol=1e-9)
    assert worth[0] == pytest.approx(220)


@pytest.mark.parametrize(
    ("resource", "dependable", "firm"),
    [
        (battery(1.0), 0.5, 0.5),
        (battery(4.0), 1.0, 1.0),
        (DemandResponse(1, 2, 0.0), 0.75, 1.0),
        (DemandResponse(1, 1, 0.0), 0.5, 0.5),
        (FixedProfile(np.where(np.arange(48) < 14, 0.8, 0.1), 0.0), 0.625, 0.2),
        (Inverter(np.where(np.arange(48) < 14, 0.8, 0.0), True), 0.6, 0.0),
    ],
)
def test_shares_of_a_need_of_100_200_and_100_kw(resource, dependable, firm):
    hours, need = window([12, 13, 14]), np.array([100.0, 200.0, 100.0])
    assert (dependable_share(resource, hours, need), firm_share(resource, hours, need)) == pytest.approx(
        (dependable, firm), abs=1e-6
    )


@pytest.mark.parametrize("seed", range(6))
def test_demand_response_earns_what_its_linear_program_does_over_a_new_year(seed):
    rng, clock = np.random.default_rng(seed), np.arange(240)
    hours = Window(np.flatnonzero(rng.random(240) < 0.6), 360 + clock // 24, clock % 24)
    program = DemandResponse(int(rng.integers(1, 5)), int(rng.integers(1, 7)), 0.4)
    prices = rng.normal(30, 60, (2, 4, len(hours.hours))).round(-1)
    by_program = np.stack([linear_response(program, hours)(prices[:, node]) for node in range(4)], axis=1)
    output = best_response(program, hours)(prices)
    assert (prices * output).sum(axis=(0, 2)) == pytest.approx((prices * by_program).sum(axis=(0, 2)), rel=1e-9)
