"""The ways to move load over an open tie. `ingest` lists them, as only it sees the whole network and the neighbours."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from models.arrays import IntArray
from models.network.demand import hour_blocks
from models.network.outages.restoration import Plan
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.links import read_links
from tasks.inputs.network.switches import Switch, label, listed_devices, operable, with_steps
from tasks.inputs.network.tables import CIRCUIT, Net, bus_kv
from tasks.study.case import Case
from tasks.study.figures import Transfer
from tasks.study.outages.area import Area, AreaFeeder, within_reach
from tasks.study.outages.switching import SwitchingModel

MOST_CUTS = 8  # places to open, for each tie
LOAD_FACTORS = 1.01 ** np.arange(112)  # at which a neighbour is tried, up to three times the study's load
HARD_HOURS = 24  # of the most and of the least load, on which the factor is sought before all hours confirm it


def with_transfers(studied: AreaFeeder, islands: Islands, neighbour: Callable[[int], AreaFeeder]) -> Case:
    """Return the case with its possible transfers among its figures.

    A feeder with `reconfiguration` has used its ties already. One with outages keeps those to its neighbours for them.
    """
    case, settings, devices = studied.case, studied.settings, listed_devices(islands.net, "all", "equipment")
    if settings.reconfiguration or not settings.offers_transfers:
        return case
    others, _ = within_reach(
        islands, studied.ext_grid, operable(islands.net, devices), 0 if settings.contingencies else 1
    )
    area = Area(islands.net, [studied, *map(neighbour, others)], np.empty(0, np.int64))
    models = [SwitchingModel(area, period, devices) for period in area.periods()]
    return replace(case, figures=case.figures.model_copy(update={"transfers": list(_transfers(models)) or None}))


def _transfers(models: list[SwitchingModel]) -> Iterator[Transfer]:
    model, network = models[0], models[0].period.networks[0]
    outline, labels, switches = network.outline, network.branches.label.tolist(), model.switches
    node_of = dict(zip(network.buses.label.tolist(), network.buses.node.tolist(), strict=True))
    fed = {
        number: outline.fed_through(outline.branch_node[labels.index(label(switch.path))])
        for number, switch in enumerate(switches)
        if switch.closed and switch.path[0] == "line" and label(switch.path) in labels
    }
    for number, tie in enumerate(switches):
        for end, start in (tie.buses, tie.buses[::-1]) if not tie.closed and tie.path[0] != "trafo" else ():
            behind = {k: mask for k, mask in fed.items() if end in node_of and mask[node_of[end]]}
            cuts = [k for k, mask in behind.items() if not (start in node_of and mask[node_of[start]])]
            cuts.sort(key=lambda k: fed[k].sum())
            for rank in np.unique(np.linspace(0, len(cuts) - 1, min(len(cuts), MOST_CUTS)).round().astype(int)):
                common = {"tie": label(tie.path), "opened": label(switches[cuts[rank]].path), "end": end}
                if start in node_of:
                    yield Transfer.model_validate(common | {"start": start} | _wires(model.period.net, tie))
                    continue
                source = next(k for k, other in enumerate(model.period.networks) if start in other.buses.label)
                if factor := min(_room(each, Plan({number, cuts[rank]}), source) for each in models):
                    neighbour = {"neighbour": model.area.feeders[source].ext_grid, "most_load_factor": factor}
                    yield Transfer.model_validate(common | neighbour)


def _wires(net: Net, tie: Switch) -> dict[str, float]:
    """Return the impedance, charging and rating of a tie. By phase the circuit has the first two."""
    if CIRCUIT in net:
        rated_ka = float(net.line.max_i_ka[tie.path[1]])
        return {"ampacity_a": 1e3 * rated_ka} if rated_ka > 0 else {}
    links = read_links(with_steps(net, [(label(device), True) for device in tie.devices]))
    if not len((link := links.only(links.label == label(tie.path))).label):  # an ideal switch
        return {}
    ohm = complex(link.z[0] * bus_kv(net, link.bus[0])[0] ** 2)
    rating = {"ampacity_a": float(link.ampacity_a[0])} if np.isfinite(link.ampacity_a[0]) else {}
    return {"r_ohm": ohm.real, "x_ohm": ohm.imag, "charging_mvar": float(link.shunt.sum().imag), **rating}


def _room(model: SwitchingModel, plan: Plan, source: int) -> float:
    """Return the most times the study's load at which a neighbour holds its limits with what it takes over, or 0."""
    island = model.island(model.supplies(model.switch_states(None), plan)[source])
    given, every = island.share_of(model.area.demand), np.flatnonzero(model.period.hours)
    ranked = every[np.argsort(given.total()[0][every])]

    def holds(factor: float, hours: IntArray) -> bool:
        size = np.where(given.table == "load", factor, 1.0)
        demand = given._replace(p_mw=size * given.p_mw, q_mvar=size * given.q_mvar)
        points = (island.network.operate(demand, block) for block in hour_blocks(hours, island.network.size))
        return all(point.solved.all() and not (point.overload_a.any() or point.violation_pu.any()) for point in points)

    if not holds(1.0, every):
        return 0.0
    hard = np.union1d(ranked[:HARD_HOURS], ranked[-HARD_HOURS:])
    first_failure = bisect_left(LOAD_FACTORS.tolist(), True, key=lambda factor: not holds(factor, hard))
    return next(factor for factor in LOAD_FACTORS[:first_failure][::-1].tolist() if holds(factor, every))
