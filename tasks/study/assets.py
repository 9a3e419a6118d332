"""The case of an asset with no model, or of a bank with its feeders."""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandapower

from models.assets.network import AT_ITS_RATING, AssetNetwork, lossless_feeder
from models.errors import LmvError, listing, suggestion
from models.network.demand import Demand
from tasks.inputs.catalog.forecasting import AssetRow
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.catalog.wires import REST_OF_THE_YEAR
from tasks.inputs.loads.profiles import CONSTANT, Profiles
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.tables import Net
from tasks.inputs.references import find_branch, find_bus
from tasks.inputs.series.provider import Provider
from tasks.study.case import Case
from tasks.study.figures import InputFigures
from tasks.study.forecasts import first_rating, has_own_peak, parents
from tasks.study.variant import Rewiring, Variant

NEED_A_MODEL = ("ampacity_a", "rating_mva", "open_switches", "reconfiguration", "load.classes", "load.metered_kw")


class _Element(NamedTuple):
    table: str
    label: int
    node: int
    p_mw: float
    power_factor: float
    profile: int


def asset_case(settings: Settings, series: Provider) -> Case:
    """Each load is of 1 MW at its peak, until the forecast of the study's year sizes it."""
    rows = settings.assets
    if idle := [key for key in NEED_A_MODEL if attrgetter(key)(settings)]:
        raise LmvError(f"{listing(idle)} needs a network model, and this asset has none. Remove it for this feeder.")
    ratings = [first_rating(settings, row).mva(row.power_factor or 1.0) or np.inf for row in rows]
    names, kv = np.array([row.feeder for row in rows]), np.array([row.kv for row in rows])
    network = AssetNetwork(lossless_feeder(names, np.array(parents(rows)), np.array(ratings), kv))
    profiles = Profiles(series)
    elements = [
        *_loads(settings, profiles),
        *_spot_loads(settings, network, profiles),
        *_generators(settings, profiles),
    ]
    table, label, node, p_mw, power_factor, profile = map(np.array, zip(*elements, strict=True))
    q_mvar = p_mw * np.tan(np.arccos(power_factor))
    demand = Demand(table, label, node, p_mw, q_mvar, profile, profile, np.array(profiles.rows))
    figures = InputFigures(no_network=True, stated_peak_mw=_measured_peak(settings, series))
    case = Case(network, demand, series.time, figures, 1, frozenset(), partial(_as_net, network, demand))
    return _by_season(case, settings, series.study.timezone) if settings.seasons else case


def _by_season(case: Case, settings: Settings, timezone: str) -> Case:
    """A season's ratings differ from the asset's own by the same amount in every year."""
    month, branches = case.time.tz_localize("UTC").tz_convert(timezone).month, case.network.branches
    seasons, rest = [], np.ones(len(month), bool)
    for name, season in [*settings.seasons.items(), (REST_OF_THE_YEAR, None)]:
        if season and season.ampacity_a:
            raise LmvError(f"seasons.{name}: an asset with no model has no amps. Give `rating_mva`.")
        added_a = np.zeros(len(branches.label))
        for asset, mva in season.rating_mva.items() if season else ():
            k = find_branch(case.network, case.foreign, asset, f"seasons.{name}.rating_mva")
            if not np.isfinite(branches.ampacity_a[k]):
                raise LmvError(f"seasons.{name}: {asset} has no rating for the rest of the year. Give it one.")
            added_a[k] = AT_ITS_RATING * mva / branches.mva_per_a[k] - branches.ampacity_a[k]
        hours = month.isin(season.months) if season else rest
        rest = rest & ~hours
        if hours.any():
            seasons.append(
                Variant(name, hours, Rewiring(case.network.uprated(added_a), case.demand.node, case.load_net))
            )
    return replace(case, seasons=tuple(seasons))


def _loads(settings: Settings, profiles: Profiles) -> list[_Element]:
    """An asset's peak includes those below it, so their loads are taken off again at its own bus.

    Label `2k` is the load of asset `k`, and `2k + 1` the same where it is taken off.
    """
    rows, load, above = settings.assets, settings.load, parents(settings.assets)
    shapes = [row.shape or load.shape for row in rows]
    if None in shapes:
        raise LmvError("load: the asset follows nothing. Add `load: {shape: <dataset>}`.")
    if load.weather and set(shapes) != {load.shape}:
        raise LmvError("load.weather applies to one shape, and the assets of this tree have several. Give them one.")
    factor = load.scale * (1 + load.growth)
    profile = {shape: profiles.add(factor * profiles.rows[profiles.of_shape(shape)]) for shape in dict.fromkeys(shapes)}
    elements = []
    for k, (row, shape) in enumerate(zip(rows, shapes, strict=True)):
        elements.append(own := _Element("load", 2 * k, k + 1, 1.0, row.power_factor or 1.0, profile[shape]))
        holder = above[k]
        while holder >= 0 and not has_own_peak(settings, rows[holder]):
            holder = above[holder]
        if holder >= 0:
            elements.append(own._replace(label=2 * k + 1, node=holder + 1, p_mw=-1.0))
    return elements


def _spot_loads(settings: Settings, network: AssetNetwork, profiles: Profiles) -> list[_Element]:
    elements = []
    for label, spot in enumerate(settings.load.spot_loads, start=2 * len(settings.assets)):
        if not (bus := find_bus(network, frozenset(), spot.bus, "load.spot_loads")):
            raise LmvError(f"load.spot_loads: no asset carries that bus. {suggestion('', network.branches.name)}")
        elements.append(_Element("load", label, bus, spot.kw / 1e3, spot.power_factor, profiles.of_shape(spot.shape)))
    return elements


def _generators(settings: Settings, profiles: Profiles) -> list[_Element]:
    sized, generation = [(k, row) for k, row in enumerate(settings.assets) if row.generation_mw], settings.generation
    if sized and not generation.shape:
        raise LmvError("`generation_mw` needs to know when it runs. Add `generation: {shape: <dataset>}`.")
    profile = profiles.of_shape(generation.shape) if sized else CONSTANT
    return [_Element("sgen", k, k + 1, -row.generation_mw * generation.scale, 1.0, profile) for k, row in sized]


def _measured_peak(settings: Settings, series: Provider) -> float | None:
    """A lone asset whose shape is in MW or kW needs no peak besides. A table's rows share theirs, so they do."""
    first: AssetRow = settings.assets[0]
    if not (first.metered and settings.load.shape and len(settings.assets) == 1):
        return None
    unit = series.unit(settings.load.shape)
    return float(series.values(settings.load.shape).max()) * unit.factor if unit.kind in ("power", "energy") else None


def _as_net(network: AssetNetwork, demand: Demand) -> Net:
    """For what asks about places and nameplates. Its lines have no length."""
    net, branches = empty_network(), network.branches
    kv = 1e3 * branches.mva_per_a[0] / np.sqrt(3)
    pandapower.create_buses(net, len(network.buses.label), kv, name=network.buses.name)
    pandapower.create_ext_grid(net, 0)
    pandapower.create_lines_from_parameters(
        net, branches.from_bus, branches.to_bus, 0.0, 0.0, 0.0, 0.0, branches.ampacity_a / 1e3, name=branches.name
    )
    for kind, create, sign in (("load", pandapower.create_loads, 1), ("sgen", pandapower.create_sgens, -1)):
        if (own := demand.table == kind).any():
            create(net, demand.node[own], sign * demand.p_mw[own], sign * demand.q_mvar[own], index=demand.label[own])
    return net
