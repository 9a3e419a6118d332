"""Stage `ingest`: one island of a network, with its year of demand."""

from dataclasses import replace
from functools import partial

import numpy as np

from models.balanced.model import BalancedNetwork
from models.errors import LmvError, counted, listing
from models.network.interface import Network
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.loads.demand import build_demand
from tasks.inputs.network.convert import to_feeder, unrated_warnings
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.opendss.comparison import compare_with_opendss, pointing_to_phases
from tasks.inputs.network.opendss.feeder import phase_network, placed
from tasks.inputs.network.tables import CIRCUIT, NOTES, Net, integers
from tasks.inputs.references import find_bus, foreign_names
from tasks.inputs.series.provider import Provider
from tasks.study.case import YEAR_HOURS, Case
from tasks.study.figures import InputFigures
from tasks.study.seasons import by_season, rated_by_season


def chosen_islands(islands: Islands, settings: Settings) -> list[int]:
    if settings.ext_grid is None:
        return islands.ext_grids
    if settings.ext_grid not in islands.ext_grids:
        raise LmvError(
            f"ext_grid: {settings.ext_grid} is not in service in the network. Choose from {listing(islands.ext_grids)}."
        )
    return [settings.ext_grid]


def ingest(islands: Islands, ext_grid: int, settings: Settings, series: Provider, solving: bool = True) -> Case:
    """Without `solving`, the switches are checked but left as they are."""
    net = islands.network(ext_grid)
    if CIRCUIT in net:
        return _by_phase(islands, net, ext_grid, settings, series)
    if settings.phases == "each":
        raise LmvError("`phases: each` needs an OpenDSS model, and this network is balanced. Remove `phases`.")
    with pointing_to_phases(net):
        feeder, warnings = to_feeder(net, islands.buses(ext_grid), settings.voltage_pu, settings.root_voltage)
    figures, comparison = compare_with_opendss(net, feeder)
    case = _case(islands, net, BalancedNetwork(feeder), settings, series, figures, [*warnings, *comparison])
    buses = feeder.buses._replace(has_load=np.isin(feeder.buses.label, integers(net.load, "bus")))  # loads were added
    feeder = replace(feeder, buses=buses)
    case = replace(case, network=BalancedNetwork(feeder))
    if settings.seasons or settings.reconfiguration:
        return by_season(case, feeder, islands, ext_grid, settings, series.study.timezone, solving)
    return case


def _by_phase(islands: Islands, net: Net, ext_grid: int, settings: Settings, series: Provider) -> Case:
    network = phase_network(islands.net, ext_grid, settings)
    case = _case(islands, net, network, settings, series, {}, [*net.get(NOTES, ()), *unrated_warnings(network)])
    network, demand, warnings = placed(network, net, case.demand)
    case = replace(case, network=network, demand=demand, figures=case.figures.warned(*warnings))
    return rated_by_season(case, network, islands.net, settings, series.study.timezone) if settings.seasons else case


def _case(
    islands: Islands,
    net: Net,
    network: Network,
    settings: Settings,
    series: Provider,
    figures: dict[str, float],
    warnings: list[str],
) -> Case:
    foreign = foreign_names(islands.net, network)
    demand, demand_warnings = build_demand(net, network, settings, series, partial(find_bus, network, foreign))
    used = [name for setting, name in settings.datasets().items() if setting.startswith(("load", "generation"))]
    notes = [*islands.warnings(), *warnings, *series.notes(used), *demand_warnings, *_period_warnings(len(series.time))]
    return Case(
        network=network,
        demand=demand,
        time=series.time,
        figures=InputFigures.model_validate(figures | {"filled_hours": series.filled_hours(used), "warnings": notes}),
        islands=len(chosen_islands(islands, settings)),
        foreign=foreign,
        load_net=lambda: net,
    )


def _period_warnings(hours: int) -> list[str]:
    if hours < YEAR_HOURS[0]:
        return [
            f"The study covers {counted(hours, 'hour')}, less than a year. The MCC spreads a year's wires cost "
            "over those hours only, and the DER cost leaves out any overload in the rest."
        ]
    if hours > YEAR_HOURS[1]:
        return [f"The study covers {hours / YEAR_HOURS[0]:.2f} years. The MCC and the DER cost use its average year."]
    return []
