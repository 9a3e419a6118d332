"""The ratings that a model states by season. A branch has the lowest unless the model says when each season is."""

import numpy as np

from models.arrays import IntArray
from tasks.inputs.network.opendss.elements import DssElement
from tasks.inputs.network.opendss.objects import Curve
from tasks.inputs.network.opendss.survey import SolvedModel
from tasks.inputs.network.overrides import editable
from tasks.inputs.network.tables import Net, numbers

SEASON_OF_HOUR = "opendss_season_of_hour"  # in a network: by hour of the model's year, from 0; or OUTSIDE
OUTSIDE = -1  # the signal names no season that any branch has
LOWEST, IN_SEASON = "opendss_lowest_rating", "opendss_rating_in_{}"  # columns, in the unit of RATING
RATING = {"line": "max_i_ka", "trafo": "df"}


def seasonal_columns(parts: list[DssElement], lowest: float) -> dict[str, float]:
    """Return the columns for a branch of these parts, whose rating in its table is `lowest`."""
    if not all(part.seasonal_a for part in parts):
        return {}
    seasons = [*range(min(len(part.seasonal_a) for part in parts) - 1), OUTSIDE]
    return {LOWEST: lowest} | {
        IN_SEASON.format(season): lowest * min(part.seasonal_a[season] / part.rating_a for part in parts)
        for season in seasons
    }


def seasons_by_hour(model: SolvedModel, year: int) -> IntArray | None:
    """Return None if no branch has seasons, or the model does not say when they are."""
    if not (count := max(len(part.seasonal_a) for part in model.parts)):
        return None
    signal = model.session.season_signal
    if not model.session.has_seasons or signal not in map(str.lower, model.dss.XYCurves.AllNames()):
        model.note(
            "The model has ratings by season and does not say when each season is, so the lowest holds all year. "
            "Give it `Set SeasonRating=true SeasonSignal=<curve>`, or give `seasons` in the catalog."
        )
        return None
    season = np.trunc(Curve.named(model.dss, signal).at(np.arange(1.0, year + 1))).astype(np.int64)
    return np.where((season >= 0) & (season < count - 1), season, OUTSIDE)


def in_season(net: Net, season: int) -> Net:
    """Return the network with one season's ratings. A branch that the catalog has rated keeps that rating."""
    net = editable(net)
    for kind, column in RATING.items():
        table, rating = net[kind], numbers(net[kind], column)
        stated = numbers(table, IN_SEASON.format(season))
        stated = np.where(np.isnan(stated), numbers(table, IN_SEASON.format(OUTSIDE)), stated)
        table[column] = np.where(rating == numbers(table, LOWEST), stated, rating)
    return net
