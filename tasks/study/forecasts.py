"""A feeder in each year and case of its horizon, as variants of the study's own year."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray
from models.errors import LmvError, listing
from models.network.assets.network import AT_ITS_RATING
from models.network.outages.contingency import ContingencyNetwork
from tasks.inputs.catalog.schema import Settings, SpotLoad
from tasks.inputs.references import find_bus
from tasks.study.asset_years import ALSO, AssetYears, YearlyPaths
from tasks.study.case import Case
from tasks.study.variant import AS_GIVEN, Variant


class Year(NamedTuple):
    year: int
    load_factor: float  # against the study's year; NaN if that has no load
    variant: Variant


def study_year(time: pd.DatetimeIndex, timezone: str) -> int:
    return time[len(time) // 2].tz_localize("UTC").tz_convert(timezone).year


def horizon_years(settings: Settings, first: int) -> range:
    """Unless the horizon says how long it is, it ends with the forecast or the last spot load."""
    last = max(
        [first, *(row.year for row in settings.forecast), *(spot.year or 0 for spot in settings.load.spot_loads)]
    )
    stated = settings.horizon.years if settings.horizon else None
    return range(first, first + (stated or int(np.clip(last - first + 1, 1, 50))))


def futures(case: Case, settings: Settings, first: int) -> dict[str, list[Year]]:
    """Return the years of each case, the main one first. `case` is the study's own year, of the main case.

    Years that are alike have one and the same variant, so that they can be solved once.
    """
    years, by_case, distinct = horizon_years(settings, first), {}, dict[bytes, Variant]()
    assets, base_mw = AssetYears(settings), None
    assets.refuse_late_start(years)
    for name in settings.cases:
        if case.nameplate is None:
            factors = (1 + settings.growth(name)) ** np.arange(len(years))
            variants = [AS_GIVEN if factor == 1 else Variant(load_factor=factor) for factor in factors.tolist()]
        else:
            paths = _paths(case, assets, name, years)
            totals = np.max([path.total_mw for path in paths], axis=0)
            base_mw = totals[0] if base_mw is None else base_mw
            factors = totals / (base_mw or np.nan)
            variants = [_unless_same(case, variant) for variant in _variants(case, settings, name, paths, years)]
        shared = [distinct.setdefault(_what_it_changes(variant), variant) for variant in variants]
        by_case[name] = list(map(Year, years, factors.tolist(), shared))
    return by_case


def _what_it_changes(variant: Variant) -> bytes:
    changes = (variant.load_factor, variant.size, variant.added_a)
    return b"|".join(b"" if change is None else np.asarray(change).tobytes() for change in changes)


def in_its_own_year(case: Case, settings: Settings, first: int) -> tuple[Case, FloatArray | None]:
    """Return the case with the loads that its forecast gives the study's year, and the amps to add to its ratings."""
    if not (settings.assets or settings.is_forecast):
        return case, None
    figures, weather = case.figures, case.figures.weather.load_factor if case.figures.weather else 1.0
    if not settings.assets:
        stated = _peak_mw(case, _grows(case, settings)) / (settings.load.scale * (1 + settings.load.growth) or np.nan)
    else:
        stated = figures.stated_peak_mw or np.nan
    unread = sorted({row.unread for rows in (settings.assets, settings.forecast) for row in rows if row.unread})
    update = {
        "stated_peak_mw": stated / weather if stated > 0 else None,
        "lacking": listing(unread, 3) or figures.lacking,
    }
    figures = figures.model_copy(update=update)
    if not (settings.assets or figures.stated_peak_mw) and any((row.peak_mw or 0) > 0 for row in settings.forecast):
        raise LmvError("forecast: the network has no load to scale to a peak. Give its loads a p_mw.")
    case = replace(case, nameplate=np.array([case.demand.p_mw, case.demand.q_mvar]), figures=figures)
    main, years = next(iter(settings.cases)), range(first, first + 1)
    variant = next(_variants(case, settings, main, _paths(case, AssetYears(settings), main, years), years))
    return case.varied(Variant(size=variant.size)), variant.added_a


def lacks_a_season(case: Case) -> bool:
    """Say whether the tables have figures for a season that the study has no hours of."""
    return any(ALSO in season.name for season in case.seasons)


def season_doubt(case: Case, settings: Settings, timezone: str, year: int) -> str | None:
    """Name each need of such a season, up to this year. Its peak is known, but not its hours or its prices."""
    years, names = range(study_year(case.time, timezone), year + 1), settings.cases if lacks_a_season(case) else {}
    paths = (path for name in names for path in _paths(case, AssetYears(settings), name, years))
    needs = {f"{settings.assets[k].feeder} in {season}" for path in paths for k, season in path.borrowed.items()}
    cause = "is studied on another season's load shape, as the study has no hours then. Give a whole year of load"
    return f"the need of {listing(sorted(needs), 3)} {cause}" if needs else None


def _paths(case: Case, assets: AssetYears, name: str, years: range) -> list[YearlyPaths]:
    """Return the peaks and ratings for each season of the case, or for the whole year if the tables have no seasons."""
    measured = case.figures.stated_peak_mw
    if not assets.settings.assets:
        return [assets.of_model(name, years, measured or 1.0, lambda: _power_factor(case, assets.settings))]
    seasons = [season.name for season in case.seasons] if assets.seasons else [""]
    return [assets.in_season(season, name, years, measured) for season in seasons]


def _spots(case: Case, settings: Settings) -> dict[int, SpotLoad]:
    """Return the spot loads by the position of each among the elements. They were added last."""
    spots = settings.load.spot_loads
    here = [spot for spot in spots if find_bus(case.network, case.foreign, spot.bus, "load.spot_loads") is not None]
    labels = np.unique(case.demand.label[case.demand.table == "load"]).tolist()
    by_label = dict(zip(labels[len(labels) - len(here) :], here, strict=True))
    elements = np.flatnonzero((case.demand.table == "load") & np.isin(case.demand.label, list(by_label)))
    return {element: by_label[case.demand.label[element]] for element in elements.tolist()}


def _grows(case: Case, settings: Settings) -> BoolArray:
    """Say, by element, whether it is one of the loads that a peak speaks of."""
    return (
        (case.demand.table == "load")
        & case.is_own
        & ~np.isin(np.arange(len(case.is_own)), list(_spots(case, settings)))
    )


def _peak_mw(case: Case, chosen: BoolArray, power: int = 0) -> float:
    demand = case.demand
    real = np.bincount(demand.p_profile[chosen], demand.p_mw[chosen], len(demand.profiles)) @ demand.profiles
    return float(
        demand.q_mvar[chosen] @ demand.profiles[demand.q_profile[chosen], real.argmax()] if power else real.max()
    )


def _power_factor(case: Case, settings: Settings) -> float:
    """Return that of a model's loads at their peak."""
    assert case.nameplate is not None
    unsized = replace(case, demand=case.demand._replace(p_mw=case.nameplate[0], q_mvar=case.nameplate[1]))
    mw, mvar = (_peak_mw(unsized, _grows(case, settings), power) for power in (0, 1))
    return float(mw / np.hypot(mw, mvar)) if mw > 0 else 1.0


def _variants(case: Case, settings: Settings, name: str, paths: list[YearlyPaths], years: range) -> Iterator[Variant]:
    demand, spots, grows = case.demand, _spots(case, settings), _grows(case, settings)
    generates, of_assets = (demand.table == "sgen") & case.is_own, bool(settings.assets)
    peaks = np.concatenate([path.peak_mw for path in paths])
    for at, year in enumerate(years):
        peak, scale, size = peaks[:, at], paths[0].generation_scale[:, at], np.ones(len(demand.label))
        size[grows] = peak[demand.label[grows] // 2] if of_assets else peak[0] / (case.figures.stated_peak_mw or 1.0)
        size[generates] = scale[demand.label[generates]] if of_assets else scale[0]
        size[(demand.table == "load") & ~case.is_own] = peak[0] / (peaks[0, 0] or 1.0)  # neighbours keep step
        for element, spot in spots.items():
            grown = 1.0 if settings.forecast else (1 + settings.growth(name)) ** at
            size[element] = year >= spot.year if spot.year else grown
        ratings = np.array([path.rating_mva[:, at] for path in paths])
        added_mva = _added_to_assets(case, ratings) if of_assets else _added_to_head(case, ratings.item())
        added_a = added_mva / case.network.branches.mva_per_a if (np.abs(added_mva) > 1e-9).any() else None
        yield Variant(size=size, added_a=added_a)


def _added_to_assets(case: Case, rating_mva: FloatArray) -> FloatArray:
    """Return MVA by asset, and before that by season if `rating_mva` has several."""
    seasons = [case.varied(season) for season in case.seasons] if len(rating_mva) > 1 else [case]
    now_mva = np.array([season.network.branches.ampacity_a * season.network.branches.mva_per_a for season in seasons])
    added = np.subtract(AT_ITS_RATING * rating_mva, now_mva, out=np.zeros(now_mva.shape), where=np.isfinite(now_mva))
    return added if len(added) > 1 else added[0]


def _added_to_head(case: Case, rating_mva: float) -> FloatArray:
    """A model's rating is that of the branches that leave its root, and they share it as they do now."""
    branches, outline = case.network.branches, case.network.outline
    now_mva = branches.ampacity_a * branches.mva_per_a
    added_mva = np.zeros(len(now_mva))
    if np.isinf(rating_mva):
        return added_mva
    head = (outline.branch_node > 0) & (outline.parent[outline.branch_node] == 0)
    if isinstance(case.network, ContingencyNetwork):  # its outline has the neighbours' heads too
        intact = case.network.own
        at_root = (intact.outline.branch_node > 0) & (intact.outline.parent[intact.outline.branch_node] == 0)
        head = np.isin(branches.label, intact.branches.label[at_root])
    if len(set(outline.branch_node[head].tolist())) != 1 or not np.isfinite(now_mva[head]).all():
        raise LmvError(
            f"forecast: a rating is that of the feeder's head, and {listing(branches.label[head])} is not one "
            "rated head. Rate it under `ampacity_a`, or leave the forecast's rating empty for this feeder."
        )
    added_mva[head] = now_mva[head] * (rating_mva / now_mva[head].sum() - 1)
    return added_mva


def _unless_same(case: Case, variant: Variant) -> Variant:
    """A year that is the study's own keeps the study's results."""
    assert case.nameplate is not None and variant.size is not None
    same = variant.added_a is None and np.allclose(variant.size * case.nameplate[0], case.demand.p_mw, 1e-13, 0)
    return AS_GIVEN if same else variant
