"""The system's view: the ranking of candidates, its totals, and the MW that can be deferred at each price."""

from itertools import accumulate
from typing import Any
from urllib.parse import quote

from tasks.report.summary import has_need, rank
from tasks.report.tables import TABLES, Rows, Tables, grouped

ON_THE_PAGE = """scenario case verdict net_benefit expected_net_benefit order_or_wait deferral_years lnba_per_kw_year
    break_even_per_kw_year firm_kw real_der_cost max_loading_percent first_year_of_need need_case years_in_need
    hours_per_year longest_event_hours network"""


def system_tables(summary: Rows, tables: Tables) -> Tables:
    """Return the tables over all feeders. A feeder with no current page has only its rows of the summary."""
    of_pages = {(row["feeder"], row["scenario"]): row for row in tables["ranking"]}
    ranked = [of_pages.get((row["feeder"], row["scenario"]), row) for row in summary]
    ranked.sort(key=lambda row: (not (row["first_year_of_need"] or has_need(row)), rank(row)))
    candidates = [row for row in ranked if row.get("years_in_need")]
    return {"ranking": ranked, "candidates": candidates, "deferrable": _deferrable(ranked)}


def _deferrable(ranked: Rows) -> Rows:
    """Return the dearest first, with running totals. A feeder counts at its scenarios' lowest break-even price."""
    priced = (
        min(rows, key=lambda row: row["break_even_per_kw_year"])
        for rows in grouped(ranked, "feeder").values()
        if all(row["status"] == "ok" and row["break_even_per_kw_year"] for row in rows)
    )
    steps = sorted(priced, key=lambda row: -row["break_even_per_kw_year"])
    mw, worth = accumulate(row["firm_kw"] / 1e3 for row in steps), accumulate(row["deferral_value"] for row in steps)
    return [row | {"total_mw": mw, "total_value": value} for row, mw, value in zip(steps, mw, worth, strict=True)]


def flat_rate(tables: Tables) -> float | None:
    """Add the system's flat rate to the zones, and return it: the mean worth of a kW, by each feeder's peak load."""
    feeders = [feeder for feeder in tables["flat_rate"] if feeder["mean"] is not None]
    if not (peak_kw := sum(feeder["peak_kw"] for feeder in feeders)):
        return None
    rate = sum(feeder["peak_kw"] * feeder["mean"] for feeder in feeders) / peak_kw
    error = max(abs(feeder[end] - rate) for feeder in feeders for end in ("lowest", "highest"))
    tables["zones"].insert(0, {"feeder": "All", "zone": "Flat rate, whole system", "value": rate, "max_error": error})
    return rate


def totals(tables: Tables) -> dict[str, Any]:
    """Count the feeders by their answers. Each has the least net benefit of its scenarios, or of its cases too."""
    feeders, cases = grouped(tables["ranking"], "feeder"), grouped(tables["cases"], "feeder")
    least = {name: min(row["net_benefit"] or 0.0 for row in rows) for name, rows in feeders.items()}
    winners = [name for name, benefit in least.items() if benefit > 0]
    now = sum(has_need(rows[0]) for rows in feeders.values())
    later = sum(bool(rows[0]["first_year_of_need"]) and not has_need(rows[0]) for rows in feeders.values())
    return {
        "feeders": len(feeders),
        "in_need": now + later,
        "later": later,
        "deferrable": len(winners),
        "net_benefit": sum(least[name] for name in winners),
        "main_cases": list(dict.fromkeys(feeders[name][0]["case"] for name in winners if name in cases)),
        "in_any_case": sum(
            min(row["net_benefit"] or 0.0 for row in cases.get(name, feeders[name])) for name in winners
        ),
        "wires": sum(all(row["deferral_years"] == 0 for row in rows) for rows in feeders.values()),
        "uncosted": sum(any(row["verdict"].startswith("DER wins below") for row in rows) for rows in feeders.values()),
        "unsettled": sum(any(row["status"] != "ok" for row in rows) for rows in feeders.values()),
    }


def page_data(tables: Tables, pages: dict[str, str], currency: str) -> dict[str, Any]:
    """Return what the first page's script shows. It leaves out a column that would tell no rows apart."""
    ranked, facilities = tables["ranking"], grouped(tables["loading"], "feeder")
    idle = ["scenario"] * (len(grouped(ranked, "scenario")) == 1) + ["network"] * (
        "none" not in grouped(ranked, "network")
    )
    columns = [column for column in TABLES["ranking"].shown(ranked, ON_THE_PAGE) if column.key not in idle]
    columns.insert(0, TABLES["summary"].columns[0])
    return {
        "columns": [column._replace(header=column.header.replace("$", currency)) for column in columns],
        "rows": [[row.get(column.key) for column in columns] for row in ranked],
        "links": [row["feeder"] in pages and f"report_files/{quote(row['feeder'], safe='')}.html" for row in ranked],
        "facilities": [list(grouped(facilities.get(row["feeder"], ()), "facility")) for row in ranked],
        "steps": [[row["feeder"], row["break_even_per_kw_year"], row["firm_kw"] / 1e3] for row in tables["deferrable"]],
        "currency": currency,
    }
