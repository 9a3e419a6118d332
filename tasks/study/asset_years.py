"""Each asset's peak and rating in every year, from what its table and the forecast state for some of them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.errors import LmvError
from models.planning.forecast import carried_forward, yearly_peaks
from tasks.inputs.catalog.forecasting import AssetRow, ForecastRow
from tasks.inputs.catalog.names import folded
from tasks.inputs.catalog.schema import Settings

UNDATED = 0  # stands for the year of a figure that the table of assets gives for the study's own
ALSO = " or "  # in the name of a season whose hours also stand for seasons that the study has no hours of

Rows = list[ForecastRow]


class YearlyPaths(NamedTuple):
    """The arrays are by asset and year. A feeder with a model is one asset."""

    peak_mw: FloatArray  # 0 for a bank that only carries its feeders
    rating_mva: FloatArray  # infinite where there is none
    generation_scale: FloatArray
    total_mw: FloatArray  # by year, on the first asset
    borrowed: dict[int, str]  # by asset, the season with no hours whose figures it is held to


class AssetYears:
    def __init__(self, settings: Settings) -> None:
        self.settings, assets = settings, settings.assets
        position = {asset.feeder: k for k, asset in enumerate(assets)}
        self.parent = [position[asset.parent] if asset.parent else -1 for asset in assets]
        self.banks = set(self.parent) - {-1}
        self.rows = [_undated(asset, None if asset.parent else settings.load.peak_mw) for asset in assets] or [[]]
        for row in settings.forecast:
            if row.asset is None or row.asset in position:
                self.rows[position[row.asset] if row.asset else 0].append(row)
        self.seasons = _seasons(self.rows) if assets else []
        # A bank with no peak above 0 carries the sum of the assets below it.
        self.has_peak = [any((row.peak_mw or 0) > 0 for row in rows) for rows in self.rows]

    def has_peak_in(self, k: int, season: str) -> bool:
        return any(row.peak_mw is not None and row.season in season.split(ALSO) for row in self.rows[k])

    def first_ratings(self, season: str) -> FloatArray:
        """Return each asset's earliest rating in MVA."""
        case, years = next(iter(self.settings.cases)), range(UNDATED, UNDATED + 1)
        return np.array([self._ratings(k, season.split(ALSO)[0], case, years)[0] for k in range(len(self.rows))])

    def refuse_late_start(self, years: range) -> None:
        """With no load in any year, "no need" would mean nothing."""
        for k, asset in enumerate(self.settings.assets):
            stated = [row.year for row in self.rows[k] if row.peak_mw is not None]
            if stated and min(stated) > years[-1] and k not in self.banks and not asset.metered:
                raise LmvError(
                    f"The first peak of {asset.feeder} is that of {min(stated)}, after the horizon. Set `study.year` "
                    "to that year, or raise `horizon.years`."
                )

    def in_season(self, name: str, case: str, years: range, measured: float | None) -> YearlyPaths:
        """Hours that stand for several seasons hold each asset, year by year, to the one in which it lacks most."""
        first, *absent = name.split(ALSO)
        paths = self._of_assets(first, case, years, measured)
        factor = np.array([[asset.power_factor or 1.0] for asset in self.settings.assets])
        for season in absent:
            other = self._of_assets(season, case, years, measured)
            lack, other_lack = (path.peak_mw / factor - path.rating_mva for path in (paths, other))
            worse = (other_lack > np.maximum(lack, 0)) & [[self.has_peak_in(k, season)] for k in range(len(lack))]
            paths.peak_mw[worse], paths.rating_mva[worse] = other.peak_mw[worse], other.rating_mva[worse]
            paths.borrowed.update(dict.fromkeys(np.flatnonzero(worse.any(axis=1)).tolist(), season))
        return paths

    def of_model(self, case: str, years: range, measured: float, power_factor: Callable[[], float]) -> YearlyPaths:
        """A model always has load, and takes the highest peak and the lowest rating of any season."""
        rows = [row.model_copy(update={"peak_mw": None}) if (row.peak_mw or 0) <= 0 else row for row in self.rows[0]]
        growth, rates = self.settings.growth(case), {}
        if of_bank := [row for row in self.settings.forecast if row.asset]:
            rates = _rates(years, _peaks(of_bank, "", case, years, of_bank[0].bank_peak_mw, growth, {}, or_unit=True))
        peaks = _peaks(rows, "", case, years, measured, growth, rates)
        rated = [row.model_copy(update={"rating_mva": row.mva(power_factor())}) for row in rows if row.is_rated]
        rating_mva = carried_forward(years, np.inf, _stated(rated, "", case, "rating_mva"))
        scale = _generation_scales(rows, case, years)
        return YearlyPaths(np.array([peaks]), np.array([rating_mva]), np.array([scale]), np.array(peaks), {})

    def _ratings(self, k: int, season: str, case: str, years: range) -> list[float]:
        """An asset that its table leaves unrated has the forecast's first rating from the start."""
        factor = self.settings.assets[k].power_factor or 1.0
        rows = [row.model_copy(update={"rating_mva": row.mva(factor)}) for row in self.rows[k] if row.is_rated]
        stated = _stated(rows, season, case, "rating_mva")
        earliest = min(((row.year, row.rating_mva or np.inf) for row in rows), default=(0, np.inf))[1]
        return list(carried_forward(years, stated[min(stated)] if stated else earliest, stated))

    def _of_assets(self, season: str, case: str, years: range, measured: float | None) -> YearlyPaths:
        """A feeder with no forecast follows its bank, and a bank with none keeps step with its feeders."""
        count, horizon = len(self.rows), self.settings.horizon
        case_growth = horizon.cases[case].growth if horizon and case in horizon.cases else None
        carried = np.zeros(count)  # by the assets below, before any forecast
        for k in reversed(range(1, count)):
            stated = _stated(self.rows[k], season, case, "peak_mw")
            carried[self.parent[k]] += stated.get(UNDATED, carried[k])
        peaks, rates = np.zeros((count, len(years))), list[dict[int, float]]()
        for k, (asset, rows) in enumerate(zip(self.settings.assets, self.rows, strict=True)):
            growth = self.settings.growth(case) if asset.growth is None or case_growth is not None else asset.growth
            inherited = rates[self.parent[k]] if k and asset.growth is None else {}
            first = measured or (carried[k] if self.has_peak[k] and carried[k] else None)
            path = _peaks(rows, season, case, years, first, growth, inherited, or_unit=not self.has_peak[k])
            is_forecast = inherited or asset.growth is not None or _is_forecast(rows, years)
            rates.append(_rates(years, path) if is_forecast else {})
            peaks[k] = path if self.has_peak[k] or measured else 0.0
        below = np.zeros((count + 1, len(years)))  # the last row is the supply's
        for k in reversed(range(count)):
            if below[k, 0] > 0 and not rates[k]:
                peaks[k] = peaks[k, 0] * below[k] / below[k, 0]
            below[self.parent[k]] += peaks[k] if self.has_peak[k] or k not in self.banks else below[k]
        ratings = [self._ratings(k, season, case, years) for k in range(count)]
        scales = [_generation_scales(rows, case, years) for rows in self.rows]
        return YearlyPaths(peaks, np.array(ratings), np.array(scales), below[-1], {})


def _seasons(by_asset: list[Rows]) -> list[str]:
    """Return the seasons that are studied apart. Figures that are all of one season hold for the whole year."""
    seasons: list[str] = sorted({row.season for rows in by_asset for row in rows if row.season})
    for rows in by_asset if len(seasons) == 1 else ():
        rated, loaded = {row.season for row in rows if row.is_rated}, defaultdict(set)
        for row in (row for row in rows if row.peak_mw is not None):
            loaded[row.year].add(row.season)
        if any(len(stated) > 1 for stated in (rated, *loaded.values())):
            return seasons
    return seasons if len(seasons) > 1 else []


def _undated(asset: AssetRow, peak_mw: float | None) -> Rows:
    """Return what the table of assets says as rows of a forecast. `peak_mw` replaces its peaks."""
    return [
        ForecastRow.model_construct(
            year=UNDATED,
            season=season,
            peak_mw=stated.peak_mw if not peak_mw else None if season else peak_mw,
            rating_mw=stated.rating_mw,
            rating_mva=stated.rating_mva,
        )
        for season, stated in ((None, asset), *asset.by_season.items())
    ]


def _stated(rows: Rows, season: str, case: str, column: str) -> dict[int, float]:
    """Return a value by year. A row of the case or of the season replaces one that has none.

    Where nothing is stated for the season or for the whole year, the worst of the other seasons stands in.
    """
    values = [(row, value) for row in rows if (value := getattr(row, column)) is not None]
    values = [(row, value) for row, value in values if not row.case or folded(row.case) == folded(case)]
    values = [(row, value) for row, value in values if season and row.season in (None, season)] or values
    worse = -1 if column.startswith("rating") else 1
    values.sort(key=lambda pair: (bool(pair[0].case), pair[0].season == season, worse * pair[1]))
    return {row.year: value for row, value in values}


def _generation_scales(rows: Rows, case: str, years: range) -> Sequence[float]:
    return carried_forward(years, 1.0, _stated(rows, "", case, "generation_scale"))


def _is_forecast(rows: Rows, years: range) -> bool:
    return any(row.growth is not None or (row.peak_mw is not None and row.year > years[0]) for row in rows)


def _peaks(
    rows: Rows,
    season: str,
    case: str,
    years: range,
    first: float | None,
    growth: float,
    bank_rates: dict[int, float],
    or_unit: bool = False,
) -> list[float]:
    """`first` serves if the rows give the first year no peak. With `or_unit` it is else 1, so that rates still show."""
    peaks = _stated(rows, season, case, "peak_mw")
    latest_first = sorted(rows, key=lambda row: -row.year)
    by_season = {row.season: row.peak_mw for row in latest_first if row.season and row.peak_mw}
    if season in by_season and len(by_season) > 1:  # a later peak with no season is that of the highest season
        dated = {row.year for row in rows if row.season == season and row.peak_mw is not None}
        share = by_season[season] / max(by_season.values())
        peaks = {year: peak if year in dated else peak * share for year, peak in peaks.items()}
    first, rates = peaks.pop(UNDATED, first), _stated(rows, season, case, "growth")
    for row in (row for row in rows if row.case and folded(row.case) == folded(case) and row.year > years[0]):
        if row.growth is not None and row.peak_mw is None:  # a case's rate replaces a peak that has no case
            peaks.pop(row.year, None)
    if first is None and (earlier := [year for year in peaks if year < years[0]]):
        first = yearly_peaks(range(max(earlier), years[0] + 1), None, peaks, rates, 0.0)[-1]
    if or_unit and not any(peak > 0 for peak in peaks.values()):
        first, peaks = first if first and first > 0 else 1.0, {}
    return yearly_peaks(years, first, peaks, rates if _is_forecast(rows, years) else bank_rates, growth)


def _rates(years: range, peaks: list[float]) -> dict[int, float]:
    steps = zip(years[1:], pairwise(peaks), strict=True)
    return {year: now / before - 1 for year, (before, now) in steps if before and now}
