"""A battery's dispatch by dynamic programming, against its linear program."""

import numpy as np
import pytest

from models.resources.circle import chords
from models.resources.kinds import Inverter, Window
from models.resources.storage import Arbitrage
from models.resources.valuation import best_response, linear_response
from models.solvers.linear import LinearProgram


def random_case(seed):
    rng = np.random.default_rng(seed)
    length = int(rng.choice([5, 48, 400], p=[0.2, 0.7, 0.1]))
    every = np.arange(length)
    hours = every if rng.random() < 0.4 else np.unique(rng.choice(every, rng.integers(1, length)))
    sun = rng.choice([0.0, 1.2]) * np.maximum(np.sin(every * np.pi / 12), 0.0) * rng.random(length)
    power = rng.choice([0.3, 1.0, 1.6])
    reactive, grid_charging, free = (rng.random(3) < 0.7).tolist()
    battery = Inverter(sun, reactive, power, power * rng.choice([0.5, 4, 12]), rng.choice([0.6, 0.9, 1]), grid_charging)
    prices = rng.normal([[rng.choice([-20, 0, 50])], [0]], [[50], [rng.choice([0, 5, 50])]], (2, len(hours)))
    if rng.random() < 0.3:  # with ties and zeros
        prices = np.round(prices / 40) * 40
    prices[0, 0] += 1
    return battery, Window(hours, every // 24, every % 24, free), prices


def earned(battery, prices, real):
    width, fall = chords()
    room = np.interp(np.abs(real), np.append(0, np.cumsum(width)), np.append(1, 1 - np.cumsum(fall)))
    return prices[0] @ real + battery.reactive * np.abs(prices[1]) @ room


def test_it_earns_what_the_linear_program_does_and_keeps_its_limits():
    answered = 0
    for seed in range(200):
        battery, window, prices = random_case(seed)
        if (real := Arbitrage(battery, window).real_output(prices)) is None:
            continue
        answered += 1
        most = (prices * linear_response(battery, window)(prices)).sum()
        assert earned(battery, prices, real) == pytest.approx(most, rel=1e-7, abs=1e-6), seed
        program = LinearProgram()
        P = battery.operate(program, window).real_power(np.arange(len(real)))
        program.constrain(len(real), P, real - 1e-8, real + 1e-8)
        program.solve()  # raises if the battery cannot do that
    assert answered > 140  # the rest hold more than their few hours can turn over


def test_a_battery_too_large_to_settle_is_left_to_the_linear_program():
    battery, every = Inverter(np.zeros(2), False, 1.0, 100.0, 0.5), np.arange(2)
    window, prices = Window(every, every // 24, every), np.array([[10.0, 100.0], [0.0, 0.0]])
    assert Arbitrage(battery, window).real_output(prices) is None
    np.testing.assert_allclose(best_response(battery, window)(prices[:, None])[0, 0], [-1.0, 0.5], atol=1e-9)
