"""A feeder whose ratings or switching differ from the network as given, perhaps by season."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, IntArray
from models.network.balanced.feeder import Ends, Feeder
from models.network.balanced.model import BalancedNetwork
from models.network.balanced.reconfiguration import Open
from models.network.parts import Branches
from models.network.phases.model import PhaseNetwork
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.catalog.wires import REST_OF_THE_YEAR
from tasks.inputs.network.convert import assemble
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.opendss.feeder import ratings
from tasks.inputs.network.opendss.seasonal import SEASON_OF_HOUR, in_season
from tasks.inputs.network.overrides import with_ratings
from tasks.inputs.network.switches import Switches
from tasks.inputs.network.tables import INJECTIONS, Net, integers
from tasks.inputs.network.wiring import Wiring, read_wiring
from tasks.inputs.series.period import typical_hours
from tasks.study.case import Case
from tasks.study.figures import InputFigures, Switching
from tasks.study.reconfiguration import RatingPeriod, Search
from tasks.study.variant import Rewiring, Variant

WHOLE_YEAR = "whole year"
MODEL_SEASON = "model season "  # followed by its number, from 1; 0 is outside all of them


class _Rated(NamedTuple):
    name: str
    hours: BoolArray
    net: Net  # the whole network, with the season's ratings


def by_season(
    given: Case, feeder: Feeder, islands: Islands, ext_grid: int, settings: Settings, timezone: str, solving: bool
) -> Case:
    """Return a balanced case with each season's ratings and switching. `feeder` is its model as given."""
    buses = feeder.buses
    at = np.searchsorted(buses.label, np.concatenate([integers(given.net[kind], "bus") for kind in INJECTIONS]))

    def wired(whole: Net) -> tuple[Net, Wiring]:
        net = copy.copy(Islands(whole).network(ext_grid))
        net.update(load=given.net.load, sgen=given.net.sgen)  # with what the catalog adds, meters or resizes
        return net, read_wiring(net, buses.label, settings.voltage_pu, settings.root_voltage)

    seasons, figures = _rated_seasons(given, islands.net, settings, timezone), given.figures
    if spec := settings.reconfiguration:
        switches = Switches(islands.net, buses.label, int(given.net.ext_grid.bus.iloc[0]), spec)
        meshed = {season.name: wired(switches.applied(season.net, frozenset()))[1] for season in seasons}
        figures, opened = figures.warned(*switches.warnings), dict[str, Open]()
        groups = {season.name: [season] for season in seasons} if spec.by == "season" else {WHOLE_YEAR: seasons}
        for name, group in groups.items() if solving else ():
            periods = [
                RatingPeriod(meshed[season.name], np.flatnonzero(season.hours), given.per_year[season.hours])
                for season in group
            ]
            search = Search(switches, given.demand._replace(node=at), periods)
            best, figures = _choose(search, name, settings, figures)
            opened |= dict.fromkeys((season.name for season in group), best)
        seasons = [
            season._replace(net=switches.applied(season.net, opened.get(season.name, switches.present)))
            for season in seasons
        ]

    nets, wirings = zip(*(wired(season.net) for season in seasons), strict=True)
    feeders = _with_same_branches(feeder, list(map(assemble, wirings)))
    variants = tuple(
        Variant(season.name, season.hours, _rewiring(net, switched, at))
        for season, net, switched in zip(seasons, nets, feeders, strict=True)
    )
    return replace(
        given.varied(variants[0]),
        figures=figures,
        seasons=variants if settings.seasons or SEASON_OF_HOUR in islands.net else (),
    )


def rated_by_season(given: Case, network: PhaseNetwork, whole: Net, settings: Settings, timezone: str) -> Case:
    """Return a case by phase with each season's ratings. `network` is the case's own."""
    variants = tuple(
        Variant(
            season.name,
            season.hours,
            Rewiring(
                replace(network, ampacity_a=ratings(network.circuit, season.net)), given.demand.node, given.load_net
            ),
        )
        for season in _rated_seasons(given, whole, settings, timezone)
    )
    return replace(given.varied(variants[0]), seasons=variants)


def season_ratings(net: Net, settings: Settings, name: str) -> tuple[str, Net]:
    """Return the catalog's season within a season's name, and the network with that season's ratings."""
    season, in_model, number = (name, "", "") if name in settings.seasons else name.rpartition(MODEL_SEASON)
    if in_model:
        season, net = season.removesuffix(", "), in_season(net, int(number) - 1)
    elif not season:
        season = name
    if rated := settings.seasons.get(season):
        net = with_ratings(net, rated.ampacity_a, rated.rating_mva, f"seasons.{season}.")
    return season, net


def _rated_seasons(given: Case, net: Net, settings: Settings, timezone: str) -> list[_Rated]:
    """Return the seasons that have hours in the study: the catalog's by local month, each split by the model's."""
    month = given.time.tz_localize("UTC").tz_convert(timezone).month
    hours = {name: month.isin(season.months) for name, season in settings.seasons.items()}
    hours[REST_OF_THE_YEAR] = ~month.isin([number for season in settings.seasons.values() for number in season.months])
    if SEASON_OF_HOUR in net:
        in_model = net[SEASON_OF_HOUR][typical_hours(given.time, timezone, len(net[SEASON_OF_HOUR]))]
        hours = {
            f"{name}, " * bool(settings.seasons) + f"{MODEL_SEASON}{number + 1}": within & (in_model == number)
            for name, within in hours.items()
            for number in np.unique(in_model).tolist()
        }
    rated = [_Rated(name, within, season_ratings(net, settings, name)[1]) for name, within in hours.items()]
    return [season for season in rated if season.hours.any()]


def _choose(search: Search, name: str, settings: Settings, figures: InputFigures) -> tuple[Open, InputFigures]:
    """Return the best configuration, and the figures with its effect added."""
    best, method = search.best(settings.engine)
    (before, by_branch), (after, _) = (search.outcome(opened) for opened in (search.switches.present, best))
    operations, overloads = search.switches.operations(best), figures.overload_before_switching or {}
    done = Switching(open=operations["open"], close=operations["close"], found_by=method, before=before, after=after)
    overloads = overloads | {branch: max(amps, overloads.get(branch, 0.0)) for branch, amps in by_branch.items()}
    return best, figures.model_copy(
        update={"reconfiguration": figures.reconfiguration | {name: done}, "overload_before_switching": overloads}
    )


def _rewiring(net: Net, feeder: Feeder, at: IntArray) -> Rewiring:
    return Rewiring(BalancedNetwork(feeder), feeder.buses.node[at], lambda: net)


def _with_same_branches(given: Feeder, feeders: list[Feeder]) -> list[Feeder]:
    """Give each feeder the branches of all, in one order. One that it lacks carries nothing and has no rating."""
    every = Branches._make(map(np.concatenate, zip(*(feeder.branches for feeder in (given, *feeders)), strict=True)))
    first = np.sort(np.unique(every.label, return_index=True)[1])
    padded = []
    for feeder in feeders:
        lacks = first[~np.isin(every.label[first], feeder.branches.label)]
        idle = Branches._make(field[lacks] for field in every)._replace(ampacity_a=np.full(len(lacks), np.inf))
        nowhere = np.zeros((2, len(lacks)), np.int64)
        whole = feeder.with_branches(idle, Ends(nowhere[0], nowhere, *np.zeros((4, 2, len(lacks)))))
        position = {name: k for k, name in enumerate(whole.branches.label)}
        padded.append(whole.only_branches(np.array([position[name] for name in every.label[first]], np.int64)))
    return padded
