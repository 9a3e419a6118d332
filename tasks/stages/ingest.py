"""Stage `ingest`: one island of a network, or assets with no model, with its year of demand."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from models.errors import LmvError, counted, listing
from models.network.balanced.model import BalancedNetwork
from models.network.phases.model import PhaseNetwork
from tasks.inputs.catalog.contents import ONLY_ISLAND, Entry
from tasks.inputs.catalog.neighbours import ANY_OTHER, as_neighbour, without_own_peak
from tasks.inputs.catalog.schema import Generation, Settings
from tasks.inputs.datasets import Records
from tasks.inputs.loads.demand import build_demand, without_profile
from tasks.inputs.loads.meters import unmatched_peak
from tasks.inputs.network.checks import assumptions, controller_names
from tasks.inputs.network.convert import assemble, unrated_warnings
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.opendss.comparison import compare_with_opendss
from tasks.inputs.network.opendss.feeder import phase_network, placed, unsupplied_phases
from tasks.inputs.network.opendss.injections import MODEL_HOURS
from tasks.inputs.network.opendss.seasonal import SEASON_OF_HOUR
from tasks.inputs.network.overrides import with_overrides
from tasks.inputs.network.sources import entry_islands
from tasks.inputs.network.tables import CIRCUIT, Net, integers, named, numbers
from tasks.inputs.network.wiring import read_wiring
from tasks.inputs.references import find_bus, foreign_names
from tasks.inputs.series.period import typical_hours
from tasks.inputs.series.provider import Provider
from tasks.study.assets import asset_case
from tasks.study.case import YEAR_HOURS, Case
from tasks.study.design.ties import with_transfers
from tasks.study.figures import InputFigures
from tasks.study.forecast_notes import with_what_it_lacks
from tasks.study.forecasts import in_its_own_year, study_year
from tasks.study.outages.area import AreaFeeder
from tasks.study.outages.banks import with_firm_ratings
from tasks.study.outages.contingencies import with_contingencies
from tasks.study.seasons import by_season, rated_by_season
from tasks.study.variant import Variant
from tasks.study.weather import in_design_weather


def read_islands(entry: Entry) -> Islands | None:
    """Return the islands of an entry's network, or None for assets with no model."""
    return None if entry.settings.assets else entry_islands(entry)


def chosen_islands(islands: Islands | None, settings: Settings) -> list[int]:
    if islands is None:
        return [ONLY_ISLAND]
    if settings.ext_grid is None:
        return islands.ext_grids
    if settings.ext_grid not in islands.ext_grids:
        raise LmvError(
            f"ext_grid: {settings.ext_grid} is not in service in the network. Choose from {listing(islands.ext_grids)}."
        )
    return [settings.ext_grid]


def ingest(
    islands: Islands | None,
    ext_grid: int,
    settings: Settings,
    series: Provider,
    records: Records,
    solving: bool = True,
    neighbours: Mapping[int, Settings] | None = None,
) -> Case:
    """Return one feeder. Without `solving`, its switches are checked but not set. `neighbours` are by ext_grid."""
    case = _intact(islands, ext_grid, settings, series, records, solving)
    if islands is None:
        return with_firm_ratings(case, settings)
    if not (settings.contingencies or settings.reconfiguration or settings.offers_transfers):
        return case
    guessed: list[int] = []

    def neighbour(grid: int) -> AreaFeeder:
        if not (theirs := (neighbours or {}).get(grid) or (neighbours or {}).get(ANY_OTHER)):
            guessed.extend([grid] * (settings.ext_grid is not None))
            theirs = settings if settings.ext_grid is None else without_own_peak(settings)
        rated = Islands(with_overrides(islands.net, as_neighbour(theirs)))
        return AreaFeeder(grid, theirs, _intact(rated, grid, theirs, series, records, solving))

    if solving:
        case = with_transfers(AreaFeeder(ext_grid, settings, case), islands, neighbour)
    case = with_contingencies(AreaFeeder(ext_grid, settings, case), islands, neighbour, solving)
    if not guessed or not (settings.load.peak_mw or settings.forecast):
        return case
    warning = (
        f"The catalog has no entry for {named('ext_grid', guessed)}, so the loads there follow this feeder's shapes, "
        "scale and growth from their nameplates."
    )
    return replace(case, figures=case.figures.warned(warning).with_caveats(warning))


def _intact(
    islands: Islands | None, ext_grid: int, settings: Settings, series: Provider, records: Records, solving: bool
) -> Case:
    in_weather, series, figures = in_design_weather(settings, series, records)
    case = asset_case(in_weather, series) if islands is None else _modelled(islands, ext_grid, in_weather, series)
    used = [name for setting, name in settings.datasets().items() if setting.startswith(("load", "generation"))]
    stated = case.figures.warned(*figures.warnings, *series.notes(used), *_period_warnings(len(series.time)))
    stated = stated.model_copy(update={**series.quality(used), "weather": figures.weather})
    timezone = series.study.timezone
    case, added_a = in_its_own_year(replace(case, figures=stated), settings, study_year(case.time, timezone))
    if islands is None:
        return with_what_it_lacks(case, settings).varied(Variant(added_a=added_a))
    has_seasons = settings.seasons or SEASON_OF_HOUR in islands.net
    if isinstance(case.network, PhaseNetwork):
        case = replace(case, network=(network := case.network.with_history(case.demand)))
        case = rated_by_season(case, network, islands.net, settings, timezone) if has_seasons else case
    elif isinstance(case.network, BalancedNetwork) and (has_seasons or settings.reconfiguration):
        case = by_season(case, case.network.feeder, islands, ext_grid, settings, timezone, solving)
    return case.varied(Variant(added_a=added_a))


def _modelled(islands: Islands, ext_grid: int, settings: Settings, series: Provider) -> Case:
    net = islands.network(ext_grid)
    network = phase_network(islands.net, ext_grid, settings) if CIRCUIT in net else _balanced(islands, net, settings)
    figures, comparison = (
        compare_with_opendss(net, network.feeder) if isinstance(network, BalancedNetwork) else ({}, [])
    )
    (notes, caveats), foreign = assumptions(net), foreign_names(islands.net, network)
    demand, demand_warnings = build_demand(net, network, settings, series, partial(find_bus, network, foreign))
    warnings = [*islands.warnings(), *notes, *unrated_warnings(network, net), *comparison, *demand_warnings]
    left_out_kw = _left_out_kw(islands, settings)
    if isinstance(network, PhaseNetwork):
        network, demand = placed(
            network, net, demand, typical_hours(series.time, series.study.timezone, net[MODEL_HOURS])
        )
        left_out_kw += 1e3 * float(
            (demand.p_mw * (1 - network.supplied(demand)))[demand.table == "load"].sum().round(9)
        )
        warnings += unsupplied_phases(network, demand)
    else:  # the catalog may have added loads
        buses = network.buses._replace(has_load=np.isin(network.buses.label, integers(net.load, "bus")))
        network = BalancedNetwork(replace(network.feeder, buses=buses))
    stated = {
        "warnings": warnings,
        "caveats": caveats or None,
        "left_out_kw": left_out_kw or None,
        "unmatched_kw": unmatched_peak(islands, net, settings.load, settings.load.metered_kw, series) or None,
        "unmatched_kvar": unmatched_peak(islands, net, settings.load, settings.load.metered_kvar, series) or None,
        "controllers": controller_names(net) or None,
        "unshaped": _unshaped(net, settings.generation) or None,
    }
    return Case(
        network=network,
        demand=demand,
        time=series.time,
        figures=InputFigures.model_validate(figures | stated),
        islands=len(chosen_islands(islands, settings)),
        foreign=foreign,
        load_net=lambda: net,
    )


def _balanced(islands: Islands, net: Net, settings: Settings) -> BalancedNetwork:
    if settings.phases == "each":
        raise LmvError("`phases: each` needs an OpenDSS model, and this network is balanced. Remove `phases`.")
    if settings.regulators == "steps":
        raise LmvError(
            "`regulators: steps` needs an OpenDSS model that is solved by phase, and this network is balanced. "
            "Remove `regulators`, or for an OpenDSS model set `phases: each`."
        )
    buses = islands.buses(int(net.ext_grid.index[0]))
    return BalancedNetwork(assemble(read_wiring(net, buses, settings.voltage_pu, settings.root_voltage)))


def _left_out_kw(islands: Islands, settings: Settings) -> float:
    loads = islands.unsupplied("load")
    nameplate_mw = np.nansum(np.abs(numbers(loads, "p_mw") * numbers(loads, "scaling")))
    return 1e3 * float(nameplate_mw) * settings.load.scale * (1 + settings.load.growth)


def _unshaped(net: Net, generation: Generation) -> dict[str, list[int]]:
    """Return the elements that feed in at times which neither the network nor the catalog states."""
    kinds = ["sgen", "storage"] if generation.shape is None else ["storage"] if generation.dataset else []
    return {kind: index for kind in kinds if (index := net[kind].index[without_profile(net, kind)].tolist())}


def _period_warnings(hours: int) -> list[str]:
    if hours < YEAR_HOURS[0]:
        return [
            f"The study covers {counted(hours, 'hour')}, less than a year. The MCC spreads a year's wires cost "
            "over those hours only, and the DER cost leaves out any overload in the rest."
        ]
    if hours > YEAR_HOURS[1]:
        return [f"The study covers {hours / YEAR_HOURS[0]:.2f} years. The MCC and the DER cost use its average year."]
    return []
