"""What a planner should know about a feeder's forecast, and whether its row can be studied at all."""

from dataclasses import replace

import numpy as np

from models.errors import LmvError, listing
from tasks.inputs.catalog.forecasting import AssetRow
from tasks.inputs.catalog.schema import Settings
from tasks.study.asset_years import UNDATED, AssetYears, Rows
from tasks.study.case import Case


def with_what_it_lacks(case: Case, settings: Settings) -> Case:
    """With no rating or no peak, "no need" would mean nothing. A bank may leave both to its feeders."""
    assets, stated, lacking = settings.assets, AssetYears(settings), []
    for k, asset in enumerate(assets):
        if k in stated.banks or asset.modelled:
            continue
        if not np.isfinite(case.network.branches.ampacity_a[k]):
            lacking.append(f"{asset.feeder} has no rating")
        if all(row.peak_mw is None for row in stated.rows[k]) and not case.figures.stated_peak_mw:
            lacking.append(f"{asset.feeder} has no peak")
    if not lacking:
        return case
    if len(assets) == 1 and assets[0].metered and not assets[0].shape:
        raise LmvError("The asset has no peak. Give `load.peak_mw` or a forecast, or state the `unit` of its shape.")
    return replace(case, figures=case.figures.model_copy(update={"lacking": listing(lacking, 3)}))


def forecast_notes(settings: Settings, years: range) -> list[str]:
    by_asset = zip(settings.assets or [None], AssetYears(settings).rows, strict=True)
    notes = [note for asset, rows in by_asset for note in _notes(settings, asset, rows, years)]
    if late := sorted({spot.year for spot in settings.load.spot_loads if spot.year and spot.year > years[-1]}):
        notes.append(
            f"A spot load comes in {listing(late)}, after the horizon, and is left out. Raise `horizon.years`."
        )
    return notes


def _notes(settings: Settings, asset: AssetRow | None, stated: Rows, years: range) -> list[str]:
    of, notes = f" of {asset.feeder}" if asset and asset.parent else "", []
    rows = [row for row in stated if row.year != UNDATED]
    starts = any((row.peak_mw or 0) > 0 and row.year < years[0] for row in stated)
    peaks = [row.year for row in rows if row.peak_mw is not None and row.year in years]
    idle = {row.year for row in rows if row.peak_mw is not None and row.peak_mw <= 0 and row.year in years}
    if asset and peaks and not (starts or asset.metered):
        idle |= set(range(years[0], min(peaks)))
    if idle:
        taken = "for no load" if asset else "from the years around it, as the model has load"
        notes.append(f"The peak{of} is zero, negative or missing in {listing(sorted(idle))}, and is taken {taken}.")
    if any(row.year == years[0] and row.growth and row.peak_mw is None for row in rows):
        notes.append(f"The forecast's growth{of} in {years[0]} is not applied, as that is the study's own year.")
    grown = {row.year for row in rows if row.peak_mw is not None or row.growth is not None}
    rates = set(map(settings.growth, settings.cases))
    if grown and max(grown) < years[0]:
        notes.append(f"The forecast{of} ends in {max(grown)}, before the study's year, so it adds no growth.")
    elif grown and (open_years := [year for year in years[1:] if year not in grown and year > max(peaks, default=0)]):
        if not (any(rates) or (asset and asset.growth)):
            notes.append(
                f"The forecast{of} says nothing of {listing(open_years)}, so the load does not grow then. "
                "Add rows, or a `growth` for the horizon."
            )
    elif grown and len(rates) > 1 and not any(row.case for row in rows):
        notes.append(f"The forecast{of} covers every year and names no case, so the cases' `growth` is not used.")
    return notes
