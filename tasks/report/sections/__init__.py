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


class PageSection(NamedTuple):
    name: str
    tab: str
    content: Callable[[Findings], Content | None]  # None where it has nothing to show


SECTIONS = (
    PageSection("map", OVERVIEW, places.feeder),
    PageSection("ratings", OVERVIEW, forecast.ratings),
    PageSection("turning", OVERVIEW, decision.turning),
    PageSection("need", NEED, need.need),
    PageSection("year_needs", NEED, forecast.by_year),
    PageSection("out_of_scope", NEED, need.out_of_scope),
    PageSection("outages", NEED, outages.outages),
    PageSection("switching", NEED, need.switching),
    PageSection("decision", DECISION, decision.details),
    PageSection("cases", DECISION, cases.cases),
    PageSection("scenarios", DECISION, costs.scenarios),
    PageSection("procurement", PRICES, prices.procurement),
    PageSection("years", PRICES, costs.years),
    PageSection("zones", PRICES, prices.zones),
    PageSection("resources", RESOURCES, resources.values),
    PageSection("portfolio", RESOURCES, resources.portfolio),
    PageSection("measurements", CHECKS, measurements.measurements),
    PageSection("warnings", CHECKS, checks.warnings),
    PageSection("weather", CHECKS, forecast.weather),
    PageSection("basis", CHECKS, checks.basis),
)
