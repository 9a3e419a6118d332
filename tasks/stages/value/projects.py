"""What resources of a given size, each at its own bus, earn in each year: a developer's project, or a bid."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.resources.kinds import DerModel
from tasks.stages.value.grid_prices import priced_hours, site_prices
from tasks.stages.value.resources import earnings, sheddable
from tasks.stages.value.what_if import has_prices, in_year, levelized
from tasks.study.context import Context
from tasks.study.variant import Variant


class DerProject(NamedTuple):
    model: DerModel
    bus: int  # a position among the buses
    kw: float
    load_share: float | None = None  # the most of its bus's load that it may shed; None if it sheds none
    phase: int | None = None


class Earned(NamedTuple):
    """One kW of a project in one year. Each array is by [real, reactive], and the first two also by priced hour."""

    prices: FloatArray
    output: FloatArray
    per_kw_year: FloatArray


def run_projects(study: Context, year: Context, projects: Sequence[DerProject]) -> Iterator[Earned]:
    """Run each project by itself, for the most value at the year's LMVs."""
    buses, hours = np.array([project.bus for project in projects]), priced_hours(year)
    by_site = np.split(site_prices(study, year, buses), np.cumsum(year.network.sites.counts[buses])[:-1], axis=1)
    for (model, bus, kw, load_share, phase), at_sites in zip(projects, by_site, strict=True):
        prices = year.case.connection(load_share is not None, phase).outlets(np.array([bus]), hours).by_bus(at_sites)
        output, per_kw_year = earnings(year, model, prices, sheddable(year, load_share, bus, kw))
        yield Earned(prices[:, 0], output[:, 0], per_kw_year[:, 0])


def yearly_values(study: Context, case: str, projects: Sequence[DerProject]) -> FloatArray:
    """Return $/kW-year by (year of a growth case, project). It is NaN in a year whose overload has no cost."""

    @cache
    def of_year(variant: Variant) -> list[float]:
        if variant in study.quiet_years:
            return [0.0] * len(projects)
        if not has_prices(year := in_year(study, variant, case)):
            return [np.nan] * len(projects)
        return [earned.per_kw_year.sum() for earned in run_projects(study, year, projects)]

    return np.array([of_year(year.variant) for year in study.futures[case]])


def term_values(
    study: Context, case: str, projects: Sequence[DerProject], terms: Sequence[tuple[int, int]]
) -> FloatArray:
    """Return each project's $/year, levelized over a contract's term as far as the horizon goes.

    A term is the first year in which it may begin, counted from the study's, and its length. It begins in the first
    year of need from then on, as nobody would sign it sooner.
    """
    by_year, values = yearly_values(study, case, projects), np.zeros(len(projects))
    in_need = np.ones(1, bool)
    if study.settings.has_horizon:
        in_need = np.isfinite(study.result("value").case_max_p_lmv.sel(case=case).to_numpy()).any(axis=1)
        in_need |= np.isnan(by_year).any(axis=1)
    for number, (first, years) in enumerate(terms):
        if first < len(by_year):
            first += int(in_need[first:].argmax())
            values[number] = projects[number].kw * levelized(study.settings, by_year[first : first + years, number])
    return values
