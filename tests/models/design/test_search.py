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


def any_holds(net, offers, choices):
    """Solve all choices at once by a plain backward and forward sweep, in p.u. on 1 MVA. Branch j feeds bus j."""
    parent, trafo, per_a = [0, 0, *net.line.from_bus], net.trafo.iloc[0], 3**0.5 * KV / 1e3
    z = [0, (0.005 + 1j * (0.06**2 - 0.005**2) ** 0.5) / trafo.sn_mva, *((0.6 + 0.45j) * net.line.length_km / KV**2)]
    given = z, [np.inf, trafo.sn_mva, *[250 * per_a] * 3], [1.0] * 5, [0.0] * 5, [0j] * 5
    z, rating, tap, mvar, regulator_z = (np.repeat(np.array(column)[:, None], len(choices), 1) for column in given)
    for k, offer in enumerate(offers):
        chosen, j = (choices == k).any(axis=1), offer.branch + 2  # the lines come first among the branches
        if offer.kind == "line":
            z[j, chosen], rating[j, chosen] = offer.ohm / KV**2, 0.8 * offer.rating_a * per_a
        elif offer.kind == "transformer":
            z[1, chosen], rating[1, chosen] = z[1, chosen] / offer.size, 0.8 * offer.size * trafo.sn_mva
        elif offer.kind == "capacitor":
            mvar[offer.bus, chosen] = offer.size
        else:
            tap[j, chosen], regulator_z[j, chosen] = offer.size, offer.size**2 * offer.ohm / KV**2
    rating, held = np.where(tap != 1, np.minimum(rating, 0.8 * 15), rating), np.ones(len(choices), bool)
    for scale in LOAD:
        load = scale * np.array([0, 0, *(net.load.p_mw + 1j * net.load.q_mvar)])[:, None]
        volts = np.full(z.shape, net.ext_grid.vm_pu[0], complex)
        for _ in range(25):
            amps = (load / volts).conj() + 1j * mvar * volts
            for j in (4, 3, 2):
                amps[parent[j]] += tap[j] * amps[j]
            for j in (1, 2, 3, 4):
                volts[j] = tap[j] * volts[parent[j]] - (z[j] + regulator_z[j]) * amps[j]
        within = (
            (abs(amps) <= rating) & (abs(volts) >= 0.95) & (abs(volts) <= 1.05) & (tap * abs(volts[parent]) <= 1.05)
        )
        held &= within.all(axis=0)
    return held.any()


@pytest.mark.parametrize("seed", range(8))
def test_no_cheaper_choice_holds(seed):
    net, equipment = seeded(seed)
    study = study_of(net, equipment, LOAD)
    figures, offers = study.result("design").attrs, offers_of(study)
    assert not figures["unmet"] and figures["design_gap"] < 0.01
    assert not any_holds(net, offers, every_choice(offers, 0.998 * figures["project_cost"]))
    chosen = [k for k, offer in enumerate(offers) if any(offer[:9] == part.measure[:9] for part in study.design.parts)]
    assert any_holds(net, offers, np.array([[*chosen, -1]]))
    assert holds(exported_net(study)) and holds(exported_net(study, scale=LOAD[0]))
