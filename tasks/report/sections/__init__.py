"""The sections of a feeder's page, in order. Each has a template of its name in `templates/sections`."""

from collections.abc import Callable
from typing import NamedTuple

from tasks.report.sections import (
    cases,
    checks,
    costs,
    decision,
    forecast,
    measurements,
    need,
    outages,
    places,
    prices,
    resources,
)
from tasks.report.sections.content import Content, Findings

OVERVIEW, NEED, DECISION, PRICES, RESOURCES, CHECKS = TABS = (
    "Overview",
    "Need",
    "Decision",
    "Prices",
    "Resources",
    "Data and checks",
)


class Section(NamedTuple):
    name: str
    tab: str
    content: Callable[[Findings], Content | None]  # None where it has nothing to show


SECTIONS = (
    Section("map", OVERVIEW, places.feeder),
    Section("ratings", OVERVIEW, forecast.ratings),
    Section("turning", OVERVIEW, decision.turning),
    Section("need", NEED, need.need),
    Section("year_needs", NEED, forecast.by_year),
    Section("out_of_scope", NEED, need.out_of_scope),
    Section("outages", NEED, outages.outages),
    Section("switching", NEED, need.switching),
    Section("decision", DECISION, decision.details),
    Section("cases", DECISION, cases.cases),
    Section("scenarios", DECISION, costs.scenarios),
    Section("procurement", PRICES, prices.procurement),
    Section("years", PRICES, costs.years),
    Section("zones", PRICES, prices.zones),
    Section("resources", RESOURCES, resources.values),
    Section("portfolio", RESOURCES, resources.portfolio),
    Section("measurements", CHECKS, measurements.measurements),
    Section("warnings", CHECKS, checks.warnings),
    Section("weather", CHECKS, forecast.weather),
    Section("basis", CHECKS, checks.basis),
)
