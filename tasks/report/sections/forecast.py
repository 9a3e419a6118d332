"""Load against rating, year by year and case by case; and the design weather that the load stands in."""

from tasks.report.figures import BLACK, CYCLE, Figure, axis, figure, trace
from tasks.report.sections.content import Content, Findings
from tasks.report.tables import Rows

MOST_LINES = 16


def ratings(findings: Findings) -> Content | None:
    """It takes the place of the map, for assets with no model."""
    if not findings.context.case.figures.no_network:
        return None
    return Content(charts={"loading": _loading(findings.loading_rows)})


def by_year(findings: Findings) -> Content:
    tables = {"year_needs": findings.year_rows, "loading": findings.loading_rows}
    shown = findings.context.settings.has_horizon and bool(findings.year_rows)
    drawn = shown and not findings.context.case.figures.no_network
    charts = {"loading-years": _loading(findings.loading_rows)} if drawn else {}
    return Content(tables=tables, charts=charts, words={"shown": shown})


def _loading(rows: Rows) -> Figure:
    """One facility is drawn in its own unit, and several as shares of their ratings."""
    years, year_axis = rows[0]["years"], axis("Year", type="category")
    dashed = {"color": BLACK, "dash": "dash", "shape": "hvh"}
    if len({(row["facility"], tuple(row["rating"])) for row in rows}) == 1:
        lines = [(row["case"] or "Peak load", row["demand"]) for row in rows]
        limit, title = rows[0]["rating"], f"Peak load ({rows[0]['unit']})"
    else:
        shares = [(", ".join(filter(None, (row["facility"], row["case"]))), row["loading_percent"]) for row in rows]
        lines = sorted(shares, key=lambda line: -max(share or 0 for share in line[1]))[:MOST_LINES]
        limit, title = [100] * len(years), "Peak load (% of rating)"
    traces = [trace("lines+markers", name, y, CYCLE[k % len(CYCLE)], years) for k, (name, y) in enumerate(lines)]
    return figure([*traces, trace("lines+markers", "Rating", limit, BLACK, years, line=dashed)], year_axis, axis(title))


def weather(findings: Findings) -> Content | None:
    if (fit := findings.context.case.figures.weather) is None:
        return None
    rows = [
        {"season": season.capitalize(), "severity": severity, "peak": peak, "of_measured": peak / fit.measured_peak}
        for season, peaks in fit.peaks.items()
        for severity, peak in peaks.items()
    ]
    errors = fit.model_dump(include={"held_out", "hourly_error", "peak_error", "highest_error", "explained"})
    return Content(
        tables={"weather": [row | errors for row in rows]},
        words={"fit": fit},
        lead=(f"Load is that of a 1-in-{fit.return_years:g} year of weather.",),
    )
