"""Checks of what a study had to assume. Each asks whether the assumption could be hiding a need."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.errors import listing
from models.network.demand import Demand
from models.network.interface import Network, OperatingPoint
from tasks.inputs.network.links import ROOT_3, rating_a
from tasks.inputs.network.tables import WATCHED, bus_kv, flags, integers, names_of, numbers, texts
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.figures import Violation
from tasks.study.forecasts import lacks_a_season, season_doubt
from tasks.study.opendss_audit import has_controls_not_run
from tasks.study.scope import scope_of
from tasks.study.violations import VoltageExtremes, overloads

BUSBAR_KM = 0.001  # the length that OpenDSS gives a switch

Operate = Callable[[Network, Demand, IntArray], OperatingPoint]


def lacks_ratings(context: Context) -> str | None:
    """Say so if nothing in scope is rated, or if the head of the feeder is not."""
    for _, season in context.variants:
        if not np.isfinite(season.network.branches.ampacity_a[context.scope.branches]).any():
            where = "" if context.scope.is_whole else " of the primary"
            return f"no branch{where} has a rating, so none was checked"
        if unrated := _unrated_head(season):
            return f"the head of the feeder, {listing(unrated, 3)}, has no rating"
    return None


def count_unrated(context: Context) -> int:
    """Count the branches in scope that have no rating in some season. A busbar needs none."""
    unrated = np.zeros(len(context.network.branches.label), bool)
    for _, season in context.variants:
        branches, is_switched_in = season.network.branches, season.network.outline.branch_node > 0
        is_busbar = (branches.length_km <= BUSBAR_KM) & ~np.char.startswith(branches.label, "trafo:")
        unrated |= np.isinf(branches.ampacity_a) & is_switched_in & ~is_busbar
    return int(unrated[context.scope.branches].sum())


def _unrated_head(context: Context) -> list[str]:
    """Return the unrated branches that supply load from the root, beyond any switches and busbars."""
    network = context.case.intact
    branches, outline, fed = network.branches, network.outline, network.outline.branch_node
    has_demand = np.isin(network.buses.label, context.network.buses.label[context.case.served])
    served = np.isin(np.arange(outline.size), network.buses.node[has_demand])
    supplies = outline.downstream_sum(served) > 0
    is_busbar = ~(branches.length_km > BUSBAR_KM) & ~np.char.startswith(branches.label, "trafo:")
    unrated, nodes = [], [0]
    while nodes:
        for node in np.flatnonzero((outline.parent == nodes.pop()) & supplies).tolist():
            feeding = np.flatnonzero(fed == node)
            if node == 0 or np.isfinite(branches.ampacity_a[feeding]).any():
                continue
            if not len(feeding) or (is_busbar[feeding].all() and not served[node]):
                nodes.append(node)
            else:
                unrated += branches.label[feeding].tolist()
    return unrated


def has_assumptions(context: Context) -> bool:
    """Tell whether any check by year applies."""
    figures = context.case.figures
    highest = context.network.root_voltage_pu is None
    left_out = figures.left_out_kw or figures.unmatched_kw or figures.unmatched_kvar
    lacks_shape = figures.unshaped or lacks_a_season(context.case)
    return bool(highest or lacks_shape or left_out or len(_unwatched_switches(context))) or has_controls_not_run(
        context
    )


def data_doubts(context: Context, scan: xr.Dataset, year: int, known: dict[str, str]) -> dict[str, str]:
    """Add to `known`, by check, what the data leaves open that could be a need in this scanned year."""
    checks = {
        "generation": _generation_at_full_output,
        "storage": _storage_at_rest,
        "load": _left_out_load,
        "switches": _switch_ratings,
        "season": _borrowed_season,
    }
    return known | {
        name: doubt for name, check in checks.items() if name not in known and (doubt := check(context, scan, year))
    }


def hidden_by_highest_root(context: Context, scan: xr.Dataset, year: int) -> list[Violation]:
    """Return the needs that this year has at the source's own set point, and not at the highest root voltage."""
    if context.network.root_voltage_pu is not None:
        return []

    def at_set_point(network: Network, demand: Demand, hours: IntArray) -> OperatingPoint:
        return network.operate(demand, hours, None, np.full(len(hours), source_voltage_pu(context)))

    seen = {*scan.branch.to_numpy()[scan.hours_overloaded.to_numpy() > 0]}
    seen |= {kind for kind in ("undervoltage", "overvoltage") if (scan[f"{kind}_pu"] > 0).any()}
    return [new for new in _new_violations(context, at_set_point, year) if not {new.asset, new.kind} & seen]


def source_voltage_pu(context: Context) -> float:
    """Return the set point that the model gives the feeder's own source."""
    grids, buses = context.case.net.ext_grid, context.case.intact.buses
    return float(grids.vm_pu[grids.bus.isin(buses.label[buses.node == 0])].iloc[0])


def _generation_at_full_output(context: Context, scan: xr.Dataset, year: int) -> str | None:
    if not (labels := (context.case.figures.unshaped or {}).get("sgen")):
        return None
    if violations := _new_violations(context, _held_at(context, "sgen", 1.0), year):
        return (
            f"{_named(context, 'sgen', labels)} has no shape, and at full output {violations[0]}. "
            "Set `generation.shape`"
        )
    return None


def _storage_at_rest(context: Context, scan: xr.Dataset, year: int) -> str | None:
    if not (labels := (context.case.figures.unshaped or {}).get("storage")):
        return None
    if violations := _new_violations(context, _held_at(context, "storage", 0.0), year):
        return (
            f"{_named(context, 'storage', labels)} discharges all year, and without it {violations[0]}. "
            "Set its p_mw to 0, or give it a profile"
        )
    return None


def _borrowed_season(context: Context, scan: xr.Dataset, year: int) -> str | None:
    return season_doubt(context.case, context.settings, context.series.study.timezone, year)


def _named(context: Context, table: str, labels: list[int]) -> str:
    net = context.case.net
    return listing(names_of(net, table)[net[table].index.isin(labels)], 3)


def with_unshaped(case: Case, table: str, output: float) -> Case:
    """Return the case with the unshaped elements of one table at this share of their nameplate."""
    if not (labels := (case.figures.unshaped or {}).get(table)):
        return case
    demand = case.demand
    chosen = (demand.table == table) & np.isin(demand.label, labels)
    p_profile, q_profile = np.where(chosen, len(demand.profiles), [demand.p_profile, demand.q_profile])
    profiles = np.vstack([demand.profiles, np.full(demand.profiles.shape[1], output)])
    return replace(case, demand=demand._replace(p_profile=p_profile, q_profile=q_profile, profiles=profiles))


def _held_at(context: Context, table: str, output: float) -> Operate:
    held = {id(season.case.demand): with_unshaped(season.case, table, output) for _, season in context.variants}
    return lambda network, demand, hours: network.operate(held[id(demand)].demand, hours)


def _new_violations(context: Context, changed: Operate, year: int) -> list[Violation]:
    """Return the limits in scope that a change violates in hours in which they held before."""
    network, scope = context.network, context.scope
    loading, voltages, collapses = np.zeros(len(network.conductors)), VoltageExtremes(network), False
    for season, hours in context.in_blocks(np.arange(len(context.case.time))):
        for outage, state in enumerate(season.case.states):
            after = changed(state, season.case.demand, hours)
            extremes = after.extremes
            violated = np.flatnonzero(extremes.overloaded + extremes.undervoltage_pu + extremes.overvoltage_pu != 0)
            if not len(violated):
                continue
            before = state.operate(season.case.demand, hours[violated])
            collapses |= bool((before.solved & ~after.solved[violated]).any())
            share = after.current_a[:, violated] / after.rating_a
            loading = np.fmax(loading, np.fmax.reduce(share * (before.overload_a == 0), axis=1))
            if not outage:  # voltage limits are those of the intact network
                violation_pu = after.violation_pu[:, violated]
                voltages.add(after.voltage_pu[:, violated], violation_pu * (violation_pu * before.violation_pu <= 0))
    loading = network.conductors.worst(loading)
    violations = overloads(network, loading, (loading > 1) & scope.branches, year) + voltages.worst(scope.buses, year)
    return violations + [Violation(kind="collapse", year=year)] * collapses


def _left_out_load(context: Context, scan: xr.Dataset, year: int) -> str | None:
    """Nothing says where that load belongs, so it is held against the weakest places of the primary."""
    figures = context.case.figures
    by_cause = {
        "has no supply": figures.left_out_kw,
        "has a meter that matches no load or bus": figures.unmatched_kw or figures.unmatched_kvar,
    }
    if not (kva := complex((figures.left_out_kw or 0) + (figures.unmatched_kw or 0), figures.unmatched_kvar or 0)):
        return None
    primary, branches = scope_of(context.case, "primary"), context.network.branches
    watched = primary if primary.branches.any() else context.scope
    spare_kva = 1e3 * (scan.ampacity_a - scan.peak_current_a).to_numpy() * branches.mva_per_a
    spare_kva = np.where(watched.branches & (spare_kva > 0), spare_kva, np.inf)
    size = " and ".join(f"{power:,.0f} {unit}" for power, unit in ((kva.real, "kW"), (kva.imag, "kVAr")) if power)
    left_out = f"{size} of load {' or '.join(filter(by_cause.get, by_cause))} and is left out, but could"
    if abs(kva) > spare_kva.min(initial=np.inf):
        return f"{left_out} overload {branches.label[spare_kva.argmin()]} in {year}"
    if _pulls_voltage_under(context, scan, kva, np.flatnonzero(watched.buses[context.network.sites.owner])):
        return f"{left_out} cause an undervoltage in {year}"
    return None


def _pulls_voltage_under(context: Context, scan: xr.Dataset, kva: complex, sites: IntArray) -> bool:
    """Tell whether this load, at the lowest of these sites in the hour of the lowest voltage, breaks a limit."""
    if scan.min_voltage_pu.isnull().all() or (scan.undervoltage_pu > 0).any():
        return False
    hour = np.array([np.nanargmin(scan.min_voltage_pu.to_numpy())])
    case, der = context.at(int(hour[0])).case, np.zeros((2, len(context.network.sites), 1))
    der[:, sites[np.nanargmin(case.operate(hour).voltage_pu[sites, 0])], 0] = -kva.real / 1e3, -kva.imag / 1e3
    return not (case.operate(hour, der).violation_pu[sites] >= 0).all()


def _unwatched_switches(context: Context) -> IntArray:
    """Return the positions of the closed switches whose rating the catalog neither holds nor waives."""
    if context.settings.rated_switches is not None or context.case.figures.no_network:
        return np.empty(0, np.int64)
    switch, buses = context.case.net.switch, context.network.buses.label[context.scope.buses]
    rated = np.isfinite(rating_a(numbers(switch, "in_ka"))) & flags(switch, "closed", True) & ~flags(switch, WATCHED)
    return np.flatnonzero(rated & np.isin(integers(switch, "bus"), buses))


def _switch_ratings(context: Context, scan: xr.Dataset, year: int) -> str | None:
    if not len(unwatched := _unwatched_switches(context)):
        return None
    net, switch = context.case.net, context.case.net.switch.iloc[unwatched]
    rating_mva = ROOT_3 * bus_kv(net, integers(switch, "bus")) * numbers(switch, "in_ka")
    if not (passed := _most_mva(context, scan, switch) > rating_mva).any():
        return None
    return (
        f"{listing(names_of(net, 'switch')[unwatched[passed]], 3)} may pass its rating in {year}. "
        "Set `rated_switches` to true to hold it, or to false to ignore it"
    )


def _most_mva(context: Context, scan: xr.Dataset, switch: pd.DataFrame) -> FloatArray:
    """Return the peak flow of each switch's own branch, or for a switch between buses of all that feeds them."""
    buses, branches, outline = context.network.buses, context.network.branches, context.network.outline
    peak_mva = scan.peak_current_a.to_numpy() * branches.mva_per_a
    into_node = np.bincount(outline.branch_node, peak_mva, outline.size)
    into_node[0] = into_node[1:][outline.parent[1:] == 0].sum()
    of_branch, tables = dict(zip(branches.label.tolist(), peak_mva, strict=True)), {"l": "line", "t": "trafo"}
    at_bus = into_node[buses.node[np.searchsorted(buses.label, integers(switch, "bus"))]]
    elements = zip(texts(switch, "et"), integers(switch, "element"), at_bus, strict=True)
    return np.array([of_branch.get(f"{tables.get(kind)}:{element}", mva) for kind, element, mva in elements])
