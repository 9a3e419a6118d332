"""A year of the horizon as a study of its own, with its scan and its MCC."""

from dataclasses import replace
from functools import cache

import numpy as np

from models.arrays import FloatArray
from models.errors import LmvError, suggestion
from models.planning.finance import Rates
from tasks.inputs.catalog.schema import Settings
from tasks.stages import mcc, scan
from tasks.study.context import Context
from tasks.study.forecasts import Year
from tasks.study.variant import AS_GIVEN, Variant


def find_year(study: Context, year: int | None, case: str | None, setting: str = "--") -> tuple[Year, str]:
    """Return a year and the name of its growth case. By default they are the study's own and the main one."""
    names = [name for name in study.futures if name]
    if case is not None and case not in names:
        remedy = suggestion(case, names) if names else "The feeder has none. Leave it out, or add `horizon.cases`."
        raise LmvError(f"{setting}case: there is no growth case `{case}`. {remedy}")
    case = case or next(iter(study.futures))
    years = {each.year: each for each in study.futures[case]}
    first, last = min(years), max(years)
    if year is not None and year not in years:
        choices = f"one from {first} to {last}, or lengthen the" if last > first else f"{first}, or add a longer"
        raise LmvError(f"{setting}year: {year} is not a year of the study. Choose {choices} `horizon`.")
    return years[year or first], case


def in_year(study: Context, variant: Variant, case: str | None = None) -> Context:
    """Return one year of a growth case, by default the main one. Each is solved once, however many stages ask."""
    capital = mcc.capital_costs(study, case)
    if variant is AS_GIVEN and np.array_equal(capital, mcc.capital_costs(study), equal_nan=True):
        return study
    if (key := (variant, capital.tobytes())) not in study.priced_years:
        study.priced_years[key] = with_mcc(scan.scanned(study, variant), capital)
    return study.priced_years[key]


def with_mcc(scanned: Context, capital: FloatArray) -> Context:
    """Give a scanned year the MCC of these costs by branch. It is worked out when it is first asked for."""
    priced = cache(lambda: mcc.in_memory(scanned, capital))
    return replace(scanned, result=lambda stage: priced() if stage == "mcc" else scanned.result(stage))


def has_prices(year: Context) -> bool:
    """Tell whether every overload of the year has a cost. Otherwise its values are not known."""
    return bool(year.result("mcc").added_ampacity_a.to_numpy().all())


def present_worth(settings: Settings, years: int) -> FloatArray:
    """Return what a payment in each year, at the first year's prices, is worth in the first; NaN with no rate."""
    rate = np.nan if settings.discount_rate is None else settings.discount_rate
    return Rates(rate, settings.finance.inflation if settings.finance else 0.0).ratio ** np.arange(years, dtype=float)


def levelized(settings: Settings, by_year: FloatArray) -> FloatArray:
    """Return the constant yearly amount of the same present value. The years are the first axis."""
    worth = present_worth(settings, len(by_year))
    return np.einsum("y,y...", worth / worth.sum(), by_year)
