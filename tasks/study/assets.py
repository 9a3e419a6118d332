"""The case of an asset with no model, or of a bank with its feeders."""

import re
from dataclasses import replace
from functools import cache, partial
from importlib.resources import files
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray
from models.errors import LmvError, listing, suggestion
from models.network.assets.network import AT_ITS_RATING, AssetNetwork, lossless_feeder
from models.network.demand import Demand
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.catalog.wires import REST_OF_THE_YEAR
from tasks.inputs.loads.profiles import CONSTANT, Profiles
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.tables import Net
from tasks.inputs.references import find_branch, find_bus
from tasks.inputs.series.period import on_clock
from tasks.inputs.series.provider import Provider
from tasks.study.asset_years import ALSO, AssetYears
from tasks.study.case import Case
from tasks.study.figures import InputFigures
from tasks.study.variant import Rewiring, Variant

NEED_A_MODEL = ("ampacity_a", "rating_mva", "open_switches", "reconfiguration", "load.classes", "load.metered_kw")
MIDDLE_MONTH = {"winter": 1.4, "spring": 4.4, "summer": 7.4, "autumn": 10.4}  # north of the equator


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
    stated, names, kv = AssetYears(settings), np.array([row.feeder for row in rows]), np.array([row.kv for row in rows])
    hours = _season_hours(stated.seasons, settings, series)
    networks = [
        AssetNetwork(lossless_feeder(names, np.array(stated.parent), stated.first_ratings(name), kv)) for name in hours
    ]
    network, profiles = networks[0], Profiles(series)
    loads = _loads(stated, hours, profiles)
    elements = [
        *loads,
        *_spot_loads(settings, network, profiles, 2 * len(rows) * len(hours)),
        *_generators(settings, profiles),
    ]
    table, label, node, p_mw, power_factor, profile = map(np.array, zip(*elements, strict=True))
    q_mvar = p_mw * np.tan(np.arccos(power_factor))
    demand = Demand(table, label, node, p_mw, q_mvar, profile, profile, np.array(profiles.rows))
    figures = InputFigures(no_network=True, stated_peak_mw=_measured_peak(settings, series))
    case = Case(network, demand, series.time, figures, 1, frozenset(), partial(_as_net, network, demand))
    if not stated.seasons:
        return _by_season(case, settings, series.study.timezone) if settings.seasons else case
    rewirings = (Rewiring(rated, demand.node, case.load_net) for rated in networks)
    return replace(case, seasons=tuple(map(Variant, hours, hours.values(), rewirings)))


def _season_hours(seasons: list[str], settings: Settings, series: Provider) -> dict[str, BoolArray]:
    """Return the hours of each season that the tables name. A month goes to the nearest, unless `seasons` says."""
    if not seasons:
        return {"": np.ones(len(series.time), bool)}
    given = {name.lower(): season for name, season in settings.seasons.items()}
    if given.keys() - MIDDLE_MONTH.keys() or any(season.rating_mva or season.ampacity_a for season in given.values()):
        raise LmvError("seasons: the table has its own. Give only the `months` of summer, winter, spring or autumn.")
    zones = files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    is_south = re.search(rf"\t-\S+\t{re.escape(series.study.timezone)}\s", zones)
    names = sorted({*seasons, *given, *(("summer", "winter") if len(seasons) == 1 else ())})
    unplaced = [name for name in names if name not in given] or names
    local = on_clock(series.time, series.study.timezone).month.to_numpy()
    distance = [abs((local - MIDDLE_MONTH[name] + (0 if is_south else 6)) % 12 - 6) for name in unplaced]
    of_hour = np.array(unplaced)[np.argmin(distance, axis=0)]
    for name, season in given.items():
        of_hour[np.isin(local, season.months)] = name
    hours = {name: of_hour == name for name in names if name in of_hour}
    longest = max(hours, key=lambda name: hours[name].sum())
    shared = ALSO.join([longest, *(name for name in seasons if name not in hours)])
    return {shared if name == longest else name: chosen for name, chosen in hours.items()}


def _by_season(case: Case, settings: Settings, timezone: str) -> Case:
    """A season's ratings differ from the asset's own by the same amount in every year."""
    month, branches = on_clock(case.time, timezone).month, case.network.branches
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


def _loads(stated: AssetYears, hours: dict[str, BoolArray], profiles: Profiles) -> list[_Element]:
    """An asset's peak includes those below it, so their loads are taken off again at its own bus.

    Label `2k` is the load of asset `k`, and `2k + 1` the same where it is taken off. Each further season counts on.
    """
    rows, load = stated.settings.assets, stated.settings.load
    shapes = [row.shape or load.shape for row in rows]
    if None in shapes:
        raise LmvError("load: the asset follows nothing. Add `load: {shape: <dataset>}`.")
    if load.weather and set(shapes) != {load.shape}:
        raise LmvError("load.weather applies to one shape, and the assets of this tree have several. Give them one.")

    @cache
    def profile(shape: str, season: str, peaks_then: bool) -> int:
        """A season with a peak of its own reaches it in the season's highest hour."""
        values = profiles.rows[profiles.of_shape(shape)] * hours[season]
        highest = values.max() if peaks_then and values.max() > 0 else 1.0
        return profiles.add(load.scale * (1 + load.growth) * values / highest)

    holders = [-1] * len(rows)  # the nearest asset above that has a peak of its own
    for k, parent in list(enumerate(stated.parent))[1:]:
        holders[k] = parent if stated.has_peak[parent] else holders[parent]
    elements = []
    for number, (season, k) in enumerate(product(hours, range(len(rows)))):
        follows = profile(shapes[k], season, stated.has_peak_in(k, season))
        elements.append(_Element("load", 2 * number, k + 1, 1.0, rows[k].power_factor or 1.0, follows))
        if holders[k] >= 0:
            elements.append(elements[-1]._replace(label=2 * number + 1, node=holders[k] + 1, p_mw=-1.0))
    return elements


def _spot_loads(settings: Settings, network: AssetNetwork, profiles: Profiles, first_label: int) -> list[_Element]:
    elements = []
    for label, spot in enumerate(settings.load.spot_loads, start=first_label):
        if not (bus := find_bus(network, frozenset(), spot.bus, "load.spot_loads")):
            raise LmvError(f"load.spot_loads: no asset carries that bus. {suggestion('', network.branches.name)}")
        elements.append(_Element("load", label, bus, spot.kw / 1e3, spot.power_factor, profiles.of_shape(spot.shape)))
    return elements


def _generators(settings: Settings, profiles: Profiles) -> list[_Element]:
    sized, generation = [(k, row) for k, row in enumerate(settings.assets) if row.generation_mw], settings.generation
    if sized and not generation.shape:
        raise LmvError("`generation_mw` needs to know when it runs. Add `generation: {shape: <dataset>}`.")
    profile = profiles.of_shape(generation.dataset) if sized else CONSTANT
    return [_Element("sgen", k, k + 1, -row.generation_mw * generation.scale, 1.0, profile) for k, row in sized]


def _measured_peak(settings: Settings, series: Provider) -> float | None:
    """A lone asset whose shape is in MW or kW needs no peak besides. A table's rows share theirs, so they do."""
    first = settings.assets[0]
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
        if (chosen := demand.table == kind).any():
            mw, mvar = sign * demand.p_mw[chosen], sign * demand.q_mvar[chosen]
            create(net, demand.node[chosen], mw, mvar, index=demand.label[chosen])
    return net
