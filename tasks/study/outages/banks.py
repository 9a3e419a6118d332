"""A bank with no model, once its largest unit is out: the same assets, with the bank at its firm rating."""

from dataclasses import replace

import numpy as np

from models.network.assets.network import AT_ITS_RATING, AssetNetwork
from models.network.outages.contingency import ContingencyNetwork
from models.network.outages.frame import Frame
from models.network.outages.state import Island, OutageState
from tasks.inputs.catalog.contents import ONLY_ISLAND
from tasks.inputs.catalog.contingencies import Contingencies
from tasks.inputs.catalog.schema import Settings
from tasks.study.asset_years import AssetYears
from tasks.study.case import Case
from tasks.study.variant import Rewiring


def with_firm_ratings(case: Case, settings: Settings) -> Case:
    """A season moves a firm rating by as much as it moves the bank's own."""
    rows, spec = settings.assets, settings.contingencies or Contingencies()
    firm = {k: mva for k, row in enumerate(rows) if (mva := row.firm_mva(row.power_factor or 1.0))}
    if not firm:
        unused = "`contingencies` has no effect, as there is no model. Give a bank its `firm_rating_mw`."
        return replace(case, figures=case.figures.warned(unused)) if settings.contingencies else case
    given, elements, variants = case.network.branches, np.arange(len(case.demand.label)), []
    lowest, none_lost = given.ampacity_a, np.zeros(len(elements))
    if AssetYears(settings).seasons:  # the table's lowest firm rating goes with its lowest rating
        lowest = np.min([case.varied(season).network.branches.ampacity_a for season in case.seasons], axis=0)
    for variant in case.variants:
        intact = case.varied(variant).network
        assert isinstance(intact, AssetNetwork)
        frame, networks = Frame.of([intact], [intact], []), {"": intact}
        for k, mva in firm.items():
            amps = intact.branches.ampacity_a.copy()
            moved = amps[k] - lowest[k] if np.isfinite(amps[k]) else 0.0
            amps[k] = AT_ITS_RATING * mva / given.mva_per_a[k] + moved
            networks[f"largest unit of {rows[k].feeder}"] = intact.rated(amps)
        islands = {outage: Island(ONLY_ISLAND, rated, elements, case.demand.node) for outage, rated in networks.items()}
        states = tuple(OutageState(frame, (island,), 1, none_lost, outage) for outage, island in islands.items())
        network = ContingencyNetwork(states, variant.holds(np.arange(len(case.time))), spec.repair_hours, len(elements))
        variants.append(replace(variant, rewired=Rewiring(network, case.demand.node, case.load_net)))
    if case.seasons:
        return replace(case, network=case.varied(variants[0]).network, seasons=tuple(variants))
    return case.varied(variants[0])
