"""How much DER a scenario allows at each bus."""

import numpy as np

from models.arrays import BoolArray, FloatArray
from models.errors import LmvError
from models.network.interface import Offer
from tasks.inputs.catalog.schema import Scenario
from tasks.inputs.network.tables import integers, labels, numbers
from tasks.inputs.references import find_bus
from tasks.study.case import Case
from tasks.study.scope import SERVICE_KV


def scenario_offer(case: Case, name: str, scenario: Scenario) -> Offer:
    network, buses = case.network, case.network.buses
    if isinstance(scenario.nodes, tuple):
        named = [find_bus(network, case.foreign, bus, f"scenarios.{name}.nodes") for bus in scenario.nodes]
        allowed = np.isin(buses.label, [bus for bus in named if bus is not None])
    else:
        allowed = buses.has_load if scenario.nodes == "loads" else np.ones(len(buses.label), bool)
    allowed = allowed & (buses.node > 0)  # DER at the root relieves nothing
    capacity = np.where(allowed, _bus_limits(case, name, scenario, allowed), 0.0) / 1e3
    return Offer(capacity, absorbs=scenario.real == "both", free_reactive=scenario.reactive == "free")


def _bus_limits(case: Case, name: str, scenario: Scenario, allowed: BoolArray) -> FloatArray:
    """Return kW and kVAr by bus. With a table, a bus that neither it nor `max_kw` provides for takes nothing."""
    most = np.empty((2, len(allowed)))
    for power, limit in enumerate((scenario.max_kw, scenario.max_kvar)):
        if limit == "service_transformer" or (limit is None and scenario.max_kw == "service_transformer"):
            most[power] = _service_kva(case, name, allowed)
        else:
            most[power] = (np.inf if scenario.limits is None else 0.0) if limit is None else limit
    table = scenario.limits or {}
    listed = [find_bus(case.network, case.foreign, key, f"scenarios.{name}.limits") for key in table]
    if len(set(listed) - {None}) < len(listed) - listed.count(None):
        raise LmvError(f"scenarios.{name}.limits: one bus is listed under two names. Give each bus one row.")
    for bus, row in zip(listed, table.values(), strict=True):
        if bus is not None:
            at = np.searchsorted(case.network.buses.label, bus)
            unstated = row.max_kw if scenario.max_kvar is None else most[1, at]
            most[:, at] = row.max_kw, unstated if row.max_kvar is None else row.max_kvar
    return most


def _service_kva(case: Case, name: str, allowed: BoolArray) -> FloatArray:
    """The buses behind a service transformer share its rating. Any other has the `sn_mva` of its loads."""
    net, branches, outline, buses = case.net, case.network.branches, case.network.outline, case.network.buses
    at = np.searchsorted(buses.label, integers(net.load, "bus"))
    kva = np.bincount(at, 1e3 * numbers(net.load, "sn_mva", 0.0), len(allowed)).astype(float)
    service = net.trafo[numbers(net.trafo, "vn_lv_kv") < SERVICE_KV]
    rated_kv = dict(zip(labels("trafo", service.index), numbers(service, "vn_hv_kv"), strict=True))
    by_node = np.zeros(outline.size)
    for k in np.flatnonzero(np.isin(branches.label, list(rated_kv)) & (outline.branch_node > 0)):
        by_node[outline.branch_node[k]] += np.sqrt(3) * rated_kv[branches.label[k]] * branches.ampacity_a[k]
    for node in np.flatnonzero(by_node).tolist():
        behind = outline.fed_through(node)[buses.node]
        if (sites := behind & allowed & buses.has_load).any() or (sites := behind & allowed).any():
            kva[behind] = np.where(sites[behind], by_node[node] / sites.sum(), 0.0)
    if not (by_node.any() or kva.any()):
        raise LmvError(
            f"scenarios.{name}: the network has no transformer to below {SERVICE_KV:g} kV, and no load with `sn_mva`. "
            "Give the loads their transformers' `sn_mva`, or list the sizes under `limits`."
        )
    return kva
