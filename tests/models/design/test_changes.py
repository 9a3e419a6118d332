"""Every kind of measure does to lmv's network what its export does in pandapower or OpenDSS."""

import numpy as np
import pandapower as pp
import pytest

from models.design.changes import changed
from models.design.effects import Effects
from models.design.measures import in_order
from models.design.set_points import responses
from tasks.inputs.network.opendss.replay import stored_script
from tasks.inputs.network.opendss.session import recompiled
from tasks.inputs.shipped import shipped
from tasks.study.design.inventory import inventory_of
from tasks.study.design.opendss_script import OpenDssScript
from tasks.study.design.pandapower_edits import upgraded
from tests.support import networks
from tests.support.designs import LINES, offers_of, row, study_of, with_measures
from tests.support.opendss import BIRCH, OpenDss, random_feeder, written
from tests.support.studies import ALL_YEAR

EVERY_KIND = [
    *LINES,
    row("transformer", 1000, rating_kva=100),
    row("transformer", 9000, rating_kva=20_000),
    row("bank", 90_000, rating_kva=10_000),
    row("capacitor", 8000, rating_kva=450),
    row("regulator", 90_000, rating_kva=15_000),
    row("setting", 500),
    row("phase_swap", 2000),
    row("feeder", 1e6, ampacity_a=700, r_ohm_per_km=0.12, x_ohm_per_km=0.3),
]


def some_of_each_kind(offers, seed):
    """Draw offers that may stand together, two of each kind where there are so many."""
    chosen, taken = [], set()
    for k in np.random.default_rng(seed).permutation(len(offers)):
        offer = offers[k]
        if taken.isdisjoint((offer.place, *offer.claims)) and sum(other.kind == offer.kind for other in chosen) < 2:
            chosen.append(offer)
            taken.update((offer.place, *offer.claims))
    return in_order(chosen)


@pytest.mark.parametrize("seed", range(8))
def test_a_changed_balanced_feeder_is_pandapowers(seed):
    net = networks.random_tree(seed, 14) if seed else networks.substation()
    study = study_of(net, EVERY_KIND, until="scan", generation=ALL_YEAR, design={"circuits": 2})
    inventory = inventory_of(study.case)
    measures = [measure for measure in some_of_each_kind(offers_of(study), seed) if measure.kind != "regulator"]
    ours, theirs = with_measures(study, inventory, measures), upgraded(study.case.net, inventory, measures)
    pp.runpp(theirs, numba=False, init="dc", tolerance_mva=1e-7, max_iteration=30)
    assert {"line", "capacitor", "setting"} <= {measure.kind for measure in measures}
    assert ours.voltage_pu[:, 0] == pytest.approx(theirs.res_bus.vm_pu[study.network.buses.label], abs=1e-5)
    rerouted, added = (
        [m.branch for m in measures if m.is_rerouting],
        iter(theirs.line.index[len(study.case.net.line) :]),
    )
    index = {k: next(added) for k in rerouted}
    for k, label in enumerate(study.network.branches.label):
        kind, number = label.split(":")
        if kind == "switch":
            continue
        result = theirs[f"res_{kind}"].loc[index.get(k, int(number))]
        if kind == "line":
            assert ours.current_a[k, 0] == pytest.approx(1e3 * result.i_ka, abs=0.01)
        if not any(m.branch == k and np.isfinite(m.keeps) for m in measures):  # or the export has two ratings for it
            assert 100 * ours.current_a[k, 0] / ours.rating_a[k, 0] == pytest.approx(result.loading_percent, abs=0.01)


@pytest.mark.parametrize("root_pu", [0.92, 1.0, 1.04])
def test_a_balanced_regulator_is_pandapowers_and_has_its_slopes(root_pu):
    """From 0.92 p.u. the first runs out of taps."""
    net = networks.chain(amps=(400, 400, 400))
    net.line["length_km"], net.ext_grid["vm_pu"] = 4.0, root_pu
    study = study_of(net, EVERY_KIND, until="scan")
    inventory, demand, hour = inventory_of(study.case), study.case.demand, np.zeros(1, int)
    measures = [m for m in offers_of(study) if m.kind == "regulator" and m.size > 1.04 and m.branch in (0, 2)]
    network, theirs = changed(study.network, demand.node, inventory, measures)[0], upgraded(net, inventory, measures)
    ours = network.operate(demand, hour)
    assert len(measures) == 2 and (theirs.trafo.tap_pos[0] == 16) == (root_pu < 0.95)
    above_ours = theirs.res_bus.vm_pu[:4] - ours.voltage_pu[:, 0]  # lmv holds the voltage before the reactance
    assert above_ours.between(-1e-5, 2e-3).all()
    for site in range(4):
        der = np.zeros((2, 4, 1))
        der[0, site] = 1e-5
        moved = network.operate(demand, hour, der)
        slopes = ours.voltage_slopes(np.arange(4), hour.repeat(4)), ours.current_slopes(np.arange(3), hour.repeat(3))
        assert slopes[0][0, site] == pytest.approx((moved.voltage_pu - ours.voltage_pu)[:, 0] / 1e-5, abs=1e-6)
        assert slopes[1][0, site] == pytest.approx((moved.current_a - ours.current_a)[:, 0] / 1e-5, abs=1e-2)


def test_a_slight_change_of_conductor_or_tap_has_its_estimated_effect_on_currents_and_voltages():
    study = study_of(networks.chain(amps=(400, 400, 400)), EVERY_KIND, until="scan")
    inventory, offers = inventory_of(study.case), offers_of(study)
    before, limits = with_measures(study, inventory, []), np.arange(3 + 4)  # the currents, and the lower voltage limits
    slight = [m._replace(ohm=inventory.ohm[m.branch] - 0.002) for m in offers if m.equipment == "large"]
    taps = (m._replace(ohm=0j, size=before.voltage_pu[m.bus, 0] + 0.001) for m in offers if m.kind == "regulator")
    slight += {m.branch: m for m in taps}.values()
    gain, _ = Effects(inventory, slight).of_slopes(study.network, before, limits, 0 * limits, limits[:0])
    for k, measure in enumerate(slight):
        centred = measure._replace(
            size=measure.size + (measure.kind == "regulator") / 240
        )  # it rests at its band's edge
        after = with_measures(study, inventory, [centred])
        true = np.append(before.current_a - after.current_a, after.voltage_pu - before.voltage_pu)
        assert gain[:, k] == pytest.approx(true, rel=0.03, abs=1e-7)


def test_new_regulators_hold_each_phase_and_set_points_have_their_slopes():
    study = study_of(shipped("data/maple.dss"), EVERY_KIND, until="scan", ampacity_a=400)
    inventory, offers, network = inventory_of(study.case), offers_of(study), study.network
    regulator = next(m for m in offers if m.kind == "regulator" and inventory.phases[m.branch] == 3)
    built, _ = changed(network, study.case.demand.node, inventory, [regulator])
    before, by_label = with_measures(study, inventory, [regulator]), responses(built, study.case.demand, np.arange(1))
    outputs = before.voltage_pu[network.sites.owner == regulator.bus] / before.controls[len(network.controls[0]) :][:3]
    assert outputs == pytest.approx(regulator.size - 1 / 240, abs=1e-5)
    settings = [m for m in offers if m.kind == "setting" and m.size == -0.005]
    assert len(settings) > 1
    for setting in settings:
        fall = before.voltage_pu - with_measures(study, inventory, [regulator, setting]).voltage_pu
        slope = by_label[inventory.label(setting.branch) if setting.branch >= 0 else ""].slope
        assert 0.005 * slope[len(network.conductors) :] == pytest.approx(fall, abs=3e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_changed_circuit_is_opendsss(seed, tmp_path):
    master = BIRCH if seed < 3 else written(tmp_path, random_feeder(seed))
    study = study_of(master, EVERY_KIND, until="scan", ampacity_a=400, generation=ALL_YEAR, design={"circuits": 2})
    network, inventory = study.network, inventory_of(study.case)
    measures = [measure for measure in some_of_each_kind(offers_of(study), seed) if measure.kind != "regulator"]
    with recompiled(stored_script(network.circuit)) as session:
        script = written(tmp_path, OpenDssScript(session.dss, network, inventory).text(measures), "upgrades.dss")
    ours = with_measures(study, inventory, measures)
    theirs = OpenDss(master, f'redirect "{script}"').at_settings(network, ours, 0).run("solve")
    assert ours.imported[0, 0] == pytest.approx(theirs.head_kw / 1e3, rel=2e-5)
    lines = [
        k for k in np.flatnonzero(inventory.is_line) if not any(m.branch == k and m.is_rerouting for m in measures)
    ]
    amps = [theirs.amps(theirs._label("line", name)).max() for name in network.branches.name[lines]]
    assert network.conductors.worst(ours.current_a)[lines, 0] == pytest.approx(amps, rel=1e-4, abs=0.01)
    changed = ours.system.layout
    assert np.array_equal(changed.conductors.phase, network.conductors.phase)
    assert np.array_equal(changed.sites.owner, network.sites.owner)
