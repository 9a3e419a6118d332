"""Every kind of measure does to lmv's network what its export does in pandapower or OpenDSS."""

import numpy as np
import pandapower as pp
import pytest

from models.design.measures import in_order
from tasks.inputs.network.opendss.replay import stored_script
from tasks.inputs.network.opendss.session import recompiled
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
    inventory, measures = inventory_of(study.case), some_of_each_kind(offers_of(study), seed)
    ours, theirs = with_measures(study, inventory, measures), upgraded(study.case.net, inventory, measures)
    pp.runpp(theirs, numba=False, init="dc", tolerance_mva=1e-7, max_iteration=30)
    assert {"line", "capacitor", "regulator", "setting"} <= {measure.kind for measure in measures}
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
