"""A feeder in each year and case of its horizon, as variants of the study's own year."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray
from models.assets.network import AT_ITS_RATING
from models.errors import LmvError, listing
from models.outages.secured import SecuredNetwork
from models.planning.forecast import carried_forward, yearly_peaks
from tasks.inputs.catalog.forecasting import AssetRow, ForecastRow, Rated
from tasks.inputs.catalog.schema import Settings, SpotLoad
from tasks.inputs.references import find_bus
from tasks.study.case import Case
from tasks.study.variant import AS_GIVEN, Variant


class Year(NamedTuple):
    year: int
    load_factor: float  # against the study's year; NaN if that has no load
    variant: Variant


class _Path(NamedTuple):
    """Of one asset, or of a feeder with a model, by year."""

    peak_mw: list[float]
    rating: Sequence[Rated | None]
    generation_scale: Sequence[float]


def study_year(time: pd.DatetimeIndex, timezone: str) -> int:
    return time[len(time) // 2].tz_localize("UTC").tz_convert(timezone).year


def horizon_years(settings: Settings, first: int) -> range:
    """Unless the horizon says how long it is, it ends with the forecast or the last spot load."""
    last = max([first, *(row.year for row in settings.forecast), *(one.year or 0 for one in settings.load.spot_loads)])
    stated = settings.horizon.years if settings.horizon else None
    return range(first, first + (stated or int(np.clip(last - first + 1, 1, 50))))


def futures(case: Case, settings: Settings, first: int) -> dict[str, list[Year]]:
    """By case, the main one first. `case` is the study's own year, which is that of the main case.

    Years that are alike have one and the same variant, so that they can be solved once.
    """
    years, found, distinct = horizon_years(settings, first), {}, dict[bytes, Variant]()
    for name in settings.cases:
        if case.nameplate is None:
            factors = (1 + settings.growth(name)) ** np.arange(len(years))
            variants = [AS_GIVEN if factor == 1 else Variant(load_factor=factor) for factor in factors.tolist()]
        else:
            paths = _paths(case, settings, name, years)
            totals = np.array([_total(settings, paths, at) for at in range(len(years))])
            own = _total(settings, _paths(case, settings, next(iter(settings.cases)), years), 0)
            factors = totals / (own or np.nan)
            variants = [_unless_same(case, one) for one in _variants(case, settings, name, paths, years)]
        shared = [distinct.setdefault(_what_it_changes(one), one) for one in variants]
        found[name] = list(map(Year, years, factors.tolist(), shared))
    return found


def _what_it_changes(variant: Variant) -> bytes:
    changes = (variant.load_factor, variant.size, variant.added_a)
    return b"|".join(b"" if one is None else np.asarray(one).tobytes() for one in changes)


def in_its_own_year(case: Case, settings: Settings, first: int) -> tuple[Case, FloatArray | None]:
    """The case with the loads that its forecast gives the study's year; and the amps to add to its ratings."""
    if not (settings.assets or settings.is_forecast):
        return case, None
    figures, weather = case.figures, case.figures.weather.load_factor if case.figures.weather else 1.0
    if not settings.assets:
        stated = _peak_mw(case, _grows(case, settings)) / (settings.load.scale * (1 + settings.load.growth) or np.nan)
    else:
        stated = figures.stated_peak_mw or np.nan
    figures = figures.model_copy(update={"stated_peak_mw": stated / weather if stated > 0 else None})
    if not (settings.assets or figures.stated_peak_mw) and any((row.peak_mw or 0) > 0 for row in settings.forecast):
        raise LmvError("forecast: the network has no load to scale to a peak. Give its loads a p_mw.")
    case = replace(case, nameplate=np.array([case.demand.p_mw, case.demand.q_mvar]), figures=figures)
    main, years = next(iter(settings.cases)), range(first, first + 1)
    paths = _paths(case, settings, main, years)
    variant = next(_variants(case, settings, main, paths, years))
    return case.varied(Variant(size=variant.size)), variant.added_a


def parents(rows: Sequence[AssetRow]) -> list[int]:
    position = {row.feeder: k for k, row in enumerate(rows)}
    return [position[row.parent] if row.parent else -1 for row in rows]


def forecast_of(settings: Settings, asset: AssetRow | None) -> list[ForecastRow]:
    is_first = asset is None or asset.parent is None
    names = {None if is_first else "", asset and asset.feeder}
    return [row for row in settings.forecast if row.asset in names]


def stated_peak(settings: Settings, asset: AssetRow) -> float | None:
    return settings.load.peak_mw if asset.parent is None and settings.load.peak_mw else asset.peak_mw


def has_own_peak(settings: Settings, asset: AssetRow) -> bool:
    """A bank with none, or with none above 0, carries the sum of the assets below it."""
    return any(
        (peak or 0) > 0 for peak in (stated_peak(settings, asset), *(r.peak_mw for r in forecast_of(settings, asset)))
    )


def first_rating(settings: Settings, asset: AssetRow) -> Rated:
    """One that the table leaves unrated has the forecast's first rating from the start."""
    later = sorted((row for row in forecast_of(settings, asset) if row.is_rated), key=lambda row: row.year)
    return asset if asset.is_rated or not later else later[0]


def _stated(settings: Settings, asset: AssetRow | None, name: str, column: str) -> dict[int, float]:
    """By year. A row of the case replaces one that has no case."""
    rows = sorted((row for row in forecast_of(settings, asset) if row.case in (None, name)), key=lambda r: bool(r.case))
    return {row.year: value for row in rows if (value := getattr(row, column)) is not None}


def _path(
    settings: Settings, asset: AssetRow | None, name: str, years: range, first: float | None, rates: dict[int, float]
) -> _Path:
    rated = [row for row in forecast_of(settings, asset) if row.is_rated and row.case in (None, name)]
    ratings: dict[int, Rated | None] = {row.year: row for row in sorted(rated, key=lambda row: bool(row.case))}
    peaks = _stated(settings, asset, name, "peak_mw")
    if asset is None:  # a model always has load
        peaks = {year: peak for year, peak in peaks.items() if peak > 0}
    for row in forecast_of(settings, asset):  # a case's rate replaces a peak that has no case
        if row.case == name and row.growth is not None and row.peak_mw is None and row.year > years[0]:
            peaks.pop(row.year, None)
    return _Path(
        yearly_peaks(years, first, peaks, rates, settings.growth(name)),
        carried_forward(years, asset and first_rating(settings, asset), ratings),
        carried_forward(years, 1.0, _stated(settings, asset, name, "generation_scale")),
    )


def _paths(case: Case, settings: Settings, name: str, years: range) -> list[_Path]:
    rows, above, measured = settings.assets, parents(settings.assets), case.figures.stated_peak_mw
    if not rows:
        return [_path(settings, None, name, years, measured or 1.0, _stated(settings, None, name, "growth"))]
    paths, rates = [], list[dict[int, float]]()
    for k, row in enumerate(rows):  # an asset with no forecast of its own grows at its parent's rates
        own = _stated(settings, row, name, "growth")
        rates.append(own if own or above[k] < 0 or _stated(settings, row, name, "peak_mw") else rates[above[k]])
        first = stated_peak(settings, row)
        paths.append(_path(settings, row, name, years, measured if first is None else first, rates[k]))
    carried = np.array([path.peak_mw for path in paths])
    for k in reversed(range(len(rows))):
        below = carried[np.array(above) == k].sum(axis=0)
        if k in above and not has_own_peak(settings, rows[k]):
            carried[k] = below
        elif below[0] > 0 and not (rates[k] or _stated(settings, rows[k], name, "peak_mw")):
            carried[k] = carried[k, 0] * below / below[0]  # a bank with no forecast keeps step with its feeders
            paths[k] = paths[k]._replace(peak_mw=carried[k].tolist())
    return paths


def _total(settings: Settings, paths: list[_Path], at: int) -> float:
    """The peak of the first asset."""
    above, carried = parents(settings.assets), [path.peak_mw[at] for path in paths]
    for k in reversed(range(1, len(paths))):
        if not has_own_peak(settings, settings.assets[above[k]]):
            carried[above[k]] += carried[k]
    return carried[0]


def _spots(case: Case, settings: Settings) -> dict[int, SpotLoad]:
    """By the label of its load. They were added last."""
    spots = settings.load.spot_loads
    here = [spot for spot in spots if find_bus(case.network, case.foreign, spot.bus, "load.spot_loads") is not None]
    labels = np.unique(case.demand.label[case.demand.table == "load"]).tolist()
    return dict(zip(labels[len(labels) - len(here) :], here, strict=True))


def _grows(case: Case, settings: Settings) -> BoolArray:
    """By element: the loads that a peak speaks of."""
    return (case.demand.table == "load") & case.is_own & ~np.isin(case.demand.label, list(_spots(case, settings)))


def _peak_mw(case: Case, chosen: BoolArray, power: int = 0) -> float:
    demand = case.demand
    real = np.bincount(demand.p_profile[chosen], demand.p_mw[chosen], len(demand.profiles)) @ demand.profiles
    return float(
        demand.q_mvar[chosen] @ demand.profiles[demand.q_profile[chosen], real.argmax()] if power else real.max()
    )


def _variants(case: Case, settings: Settings, name: str, paths: list[_Path], years: range) -> Iterator[Variant]:
    demand, spots, grows = case.demand, _spots(case, settings), _grows(case, settings)
    generates, of_assets = (demand.table == "sgen") & case.is_own, bool(settings.assets)
    for at, year in enumerate(years):
        peak, scale = np.array([(path.peak_mw[at], path.generation_scale[at]) for path in paths]).T
        size = np.ones(len(demand.label))
        size[grows] = peak[demand.label[grows] // 2] if of_assets else peak[0] / (case.figures.stated_peak_mw or 1.0)
        size[generates] = scale[demand.label[generates]] if of_assets else scale[0]
        size[(demand.table == "load") & ~case.is_own] = peak[0] / (paths[0].peak_mw[0] or 1.0)  # neighbours keep step
        for label, spot in spots.items():
            grown = 1.0 if settings.forecast else (1 + settings.growth(name)) ** at
            size[(demand.table == "load") & (demand.label == label)] = year >= spot.year if spot.year else grown
        yield Variant(size=size, added_a=_added_a(case, settings, [path.rating[at] for path in paths]))


def _added_a(case: Case, settings: Settings, ratings: list[Rated | None]) -> FloatArray | None:
    """A model's rating is that of the branches that leave its root, and they share it as they do now."""
    branches, outline = case.network.branches, case.network.outline
    now_mva, added_mva = branches.ampacity_a * branches.mva_per_a, np.zeros(len(branches.label))
    for k, (row, rating) in enumerate(zip(settings.assets, ratings, strict=False)):
        if rating and (mva := rating.mva(row.power_factor or 1.0)):
            added_mva[k] = AT_ITS_RATING * mva - now_mva[k]
    if not settings.assets and (rating := ratings[0]):
        head = (outline.branch_node > 0) & (outline.parent[outline.branch_node] == 0)
        if isinstance(case.network, SecuredNetwork):  # its outline has the neighbours' heads too
            own = case.network.own
            at_root = (own.outline.branch_node > 0) & (own.outline.parent[own.outline.branch_node] == 0)
            head = np.isin(branches.label, own.branches.label[at_root])
        if len(set(outline.branch_node[head].tolist())) != 1 or not np.isfinite(now_mva[head]).all():
            raise LmvError(
                f"forecast: a rating is that of the feeder's head, and {listing(branches.label[head])} is not one "
                "rated head. Rate it under `ampacity_a`, or leave the forecast's rating empty for this feeder."
            )
        assert case.nameplate is not None
        whole = replace(case, demand=case.demand._replace(p_mw=case.nameplate[0], q_mvar=case.nameplate[1]))
        mw, mvar = (_peak_mw(whole, _grows(case, settings), power) for power in (0, 1))
        mva = rating.mva(mw / np.hypot(mw, mvar) if mw > 0 else 1.0) or 0.0
        added_mva[head] = now_mva[head] * (mva / now_mva[head].sum() - 1)
    return added_mva / branches.mva_per_a if (np.abs(added_mva) > 1e-9).any() else None


def _unless_same(case: Case, variant: Variant) -> Variant:
    """A year that is the study's own keeps the study's results."""
    assert case.nameplate is not None and variant.size is not None
    same = variant.added_a is None and np.allclose(variant.size * case.nameplate[0], case.demand.p_mw, 1e-13, 0)
    return AS_GIVEN if same else variant
