"""The design against exhaustive search, in which a plain program solves every choice."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

from tasks.inputs.network.empty import empty_network
from tests.support import networks
from tests.support.designs import LINES, exported_net, holds, measures_of, offers_of, row, study_of

SMALL = Path(__file__).with_name("small")


def test_the_reference_case_costs_what_exhaustive_search_in_pandapower_found():
    tables = {"lines": SMALL / "lines.csv", "loads": SMALL / "loads.csv", "kv": 12.47}
    study = study_of(tables, SMALL / "equipment.csv", root_voltage=1.03, design={"loading": 1})
    assert measures_of(study) == [("line", "0-1", "middle"), ("line", "1-2", "large"), ("line", "2-3", "small")]
    assert study.result("design").attrs["project_cost"] == pytest.approx(1_699_500)
    assert study.result("design").attrs["design_gap"] < 1e-3
    assert holds(exported_net(study))


KV, LOAD = 12.47, (0.6, 1.0)


def seeded(seed):
    """Return a substation transformer and three lines, with overloads and undervoltages, and a table for them."""
    rng, net = np.random.default_rng(seed), empty_network()
    pp.create_buses(net, 5, [69, *[KV] * 4])
    pp.create_ext_grid(net, 0, vm_pu=rng.uniform(1.01, 1.04))
    pp.create_transformer_from_parameters(net, 0, 1, rng.uniform(5, 8), 69, KV, 0.5, 6, 0, 0)
    for bus in range(2, 5):
        networks.line(net, int(rng.integers(max(bus - 2, 1), bus)), bus, 0.6, 0.45, 250, km=rng.uniform(1, 3.5))
        pp.create_load(net, bus, mw := rng.uniform(1.5, 2.5), mw * rng.uniform(0.2, 0.6))
    return net, [
        *LINES,
        row("transformer", rng.uniform(2e5, 6e5), rating_kva=10_000),
        row("capacitor", rng.uniform(3e4, 3e5), rating_kva=1200),
        row("regulator", rng.uniform(1e5, 5e5), rating_kva=15_000),
    ]


def every_choice(offers, below):
    """Return each set of offers that costs less than `below`, as a row of positions with −1 for a place left alone."""
    costs, choices, total = np.append([offer.cost for offer in offers], 0.0), np.empty((1, 0), int), np.zeros(1)
    for place in {offer.place for offer in offers}:
        here = np.array([-1, *(k for k, offer in enumerate(offers) if offer.place == place)])
        old, new = np.nonzero(total[:, None] + costs[here] < below)
        choices, total = np.column_stack([choices[old], here[new]]), total[old] + costs[here[new]]
    return choices


def holding(net, offers, choices, growth=1.0):
    """Solve all choices at once by a plain backward and forward sweep, in p.u. on 1 MVA. Branch j feeds bus j."""
    parent, trafo, per_a = [0, 0, *net.line.from_bus], net.trafo.iloc[0], 3**0.5 * KV / 1e3
    z = [0, (0.005 + 1j * (0.06**2 - 0.005**2) ** 0.5) / trafo.sn_mva, *((0.6 + 0.45j) * net.line.length_km / KV**2)]
    given = z, [np.inf, trafo.sn_mva, *[250 * per_a] * 3], [0.0] * 5, [0.0] * 5, [0j] * 5
    z, rating, set_point, mvar, regulator_z = (
        np.repeat(np.array(column)[:, None], len(choices), 1) for column in given
    )
    for k, offer in enumerate(offers):
        chosen, j = (choices == k).any(axis=1), offer.branch + 2  # the lines come first among the branches
        if offer.kind == "line":
            z[j, chosen], rating[j, chosen] = offer.ohm / KV**2, 0.8 * offer.rating_a * per_a
        elif offer.kind == "transformer":
            z[1, chosen], rating[1, chosen] = z[1, chosen] / offer.size, 0.8 * offer.size * trafo.sn_mva
        elif offer.kind == "capacitor":
            mvar[offer.bus, chosen] = offer.size
        else:
            set_point[j, chosen], regulator_z[j, chosen] = offer.size - 1 / 240, offer.ohm / KV**2
    rating, held = np.where(set_point > 0, np.minimum(rating, 0.8 * 15), rating), np.ones(len(choices), bool)
    for scale in LOAD:
        load = growth * scale * np.array([0, 0, *(net.load.p_mw + 1j * net.load.q_mvar)])[:, None]
        volts, tap = np.full(z.shape, net.ext_grid.vm_pu[0], complex), np.ones(z.shape)
        for _ in range(25):
            amps = (load / volts).conj() + 1j * mvar * volts
            for j in (4, 3, 2):
                amps[parent[j]] += tap[j] * amps[j]
            for j in (1, 2, 3, 4):
                tap[j] = np.where(set_point[j] > 0, np.clip(set_point[j] / abs(volts[parent[j]]), 0.9, 1.1), 1.0)
                volts[j] = tap[j] * volts[parent[j]] - (z[j] + regulator_z[j]) * amps[j]
        held &= ((abs(amps) <= rating) & (abs(volts) >= 0.95) & (abs(volts) <= 1.05)).all(axis=0)
    return held


@pytest.mark.parametrize("seed", [*range(8), 19, 187])
def test_no_cheaper_choice_holds(seed):
    net, equipment = seeded(seed)
    study = study_of(net, equipment, LOAD)
    figures, offers = study.result("design").attrs, offers_of(study)
    assert not figures["unmet"] and figures["design_gap"] < 0.01
    assert not holding(net, offers, every_choice(offers, 0.998 * figures["project_cost"])).any()
    chosen = [k for k, offer in enumerate(offers) if any(offer[:9] == part.measure[:9] for part in study.design.parts)]
    assert holding(net, offers, np.array([[*chosen, -1]]))
    assert holds(exported_net(study)) and holds(exported_net(study, scale=LOAD[0]))


GROWTH, WEIGHTS = 1.15, 1.1 ** -np.arange(3.0)


def least_present_cost(net, offers, below):
    """Each year's choice must hold, and must contain the choice of the year before."""
    choices, costs = every_choice(offers, below), np.append([offer.cost for offer in offers], 0.0)
    least, shares = np.zeros(len(choices)), -np.diff(WEIGHTS, append=0.0)
    row_of = {choice: number for number, choice in enumerate(map(tuple, choices.tolist()))}
    without = [[row_of[(*c[:k], -1, *c[k + 1 :])] for c in row_of] for k in range(choices.shape[1])]
    for year, share in enumerate(shares):
        for smaller in without:
            least = np.minimum(least, least[smaller])
        least += np.where(holding(net, offers, choices, GROWTH**year), share * costs[choices].sum(axis=1), np.inf)
    return least.min()


@pytest.mark.parametrize("seed", [*range(5), 34, 61, 66])
def test_no_schedule_over_three_years_has_a_lower_present_cost(seed):
    net, equipment = seeded(seed)
    net.load[["p_mw", "q_mvar"]] *= 0.8
    study = study_of(net, equipment, LOAD, horizon={"years": 3, "growth": GROWTH - 1, "discount_rate": 0.1})
    parts, offers = study.design.parts, offers_of(study)
    present_cost = sum(part.cost * WEIGHTS[part.need_year[0]] for part in parts)
    assert not study.result("design").attrs["unmet"] and study.result("design").attrs["design_gap"] < 0.01
    assert present_cost == pytest.approx(least_present_cost(net, offers, 1.001 * present_cost / WEIGHTS[-1]), rel=2e-3)
