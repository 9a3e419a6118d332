"""The system's view: its totals, the ranking of candidates, and the MW that can be deferred at each price."""

from collections import defaultdict
from itertools import accumulate
from typing import Any
from urllib.parse import quote

from tasks.report.summary import Summary
from tasks.report.tables import TABLES, Rows

IN_THE_WORKBOOK_ONLY = (
    *("deferral_value", "saving", "der_cost", "annual_wires_cost", "peak_der_kw", "hours_overloaded"),
    *("hours_violated", "last_year_of_deferral", "net_present_saving"),
)


def ranking(summary: list[Summary], year_needs: Rows) -> Rows:
    """Each with the first year of its need, in the first of its cases that has one."""
    by_feeder = defaultdict[str, Rows](list)
    for need in year_needs:
        by_feeder[need["feeder"]].append(need)
    timing = {feeder: _timing(needs) for feeder, needs in by_feeder.items()}
    ranked = sorted(summary, key=lambda row: (row.feeder not in timing and not row.has_need, row.rank))
    return [row.row() | timing.get(row.feeder, {}) for row in ranked]


def _timing(needs: Rows) -> dict[str, Any]:
    of_case = [need for need in needs if need["case"] == needs[0]["case"]]
    first = [need for need in of_case if need["year"] == of_case[0]["year"]]
    return {
        "first_year_of_need": of_case[0]["year"],
        "years_in_need": len({need["year"] for need in of_case}),
        **{key: max(need[key] for need in first) for key in ("hours_per_year", "longest_event_hours")},
    }


def _by_feeder(rows: Rows) -> list[Rows]:
    grouped = defaultdict[str, Rows](list)
    for row in rows:
        grouped[row["feeder"]].append(row)
    return list(grouped.values())


def totals(ranked: Rows) -> dict[str, float]:
    """A feeder counts with the least net benefit of its scenarios."""
    feeders = _by_feeder(ranked)
    least = [min(row["net_benefit"] or 0.0 for row in rows) for rows in feeders]
    now = [bool(rows[0]["hours_overloaded"] or rows[0]["hours_violated"]) for rows in feeders]
    later = sum(bool(rows[0]["first_year_of_need"]) and not has for rows, has in zip(feeders, now, strict=True))
    return {
        "feeders": len(feeders),
        "in_need": sum(now) + later,
        "later": later,
        "deferrable": sum(benefit > 0 for benefit in least),
        "net_benefit": sum(least),
        "wires": sum(all(row["deferral_years"] == 0 for row in rows) for rows in feeders),
        "uncosted": sum(any(row["verdict"].startswith("DER wins below") for row in rows) for rows in feeders),
        "unsettled": sum(any(row["status"] != "ok" for row in rows) for rows in feeders),
    }


def deferrable(ranked: Rows) -> Rows:
    """Dearest first, with running totals. A feeder counts at the lowest break-even price of its scenarios."""
    priced = (
        min(rows, key=lambda row: row["break_even_per_kw_year"])
        for rows in _by_feeder(ranked)
        if all(row["status"] == "ok" and row["break_even_per_kw_year"] for row in rows)
    )
    steps = sorted(priced, key=lambda row: -row["break_even_per_kw_year"])
    mw, worth = accumulate(row["firm_kw"] / 1e3 for row in steps), accumulate(row["deferral_value"] for row in steps)
    return [
        {key: row[key] for key in ("feeder", "break_even_per_kw_year", "firm_kw", "first_year_of_need")}
        | {"total_mw": total_mw, "total_value": total_value}
        for row, total_mw, total_value in zip(steps, mw, worth, strict=True)
    ]


def page_data(ranked: Rows, steps: Rows, pages: dict[str, str], currency: str) -> dict[str, Any]:
    """A column that no row fills is left out, and so is the scenario if all have the same."""
    idle = {*IN_THE_WORKBOOK_ONLY, *("scenario",) * (len({row["scenario"] for row in ranked}) == 1)}
    idle |= {"network"} if all(row["network"] != "none" for row in ranked) else set()
    columns = [
        column
        for column in TABLES["ranking"].columns
        if column.key not in idle and any(row.get(column.key) is not None for row in ranked)
    ]
    return {
        "columns": [
            ["feeder", "Feeder", "text"],
            *([column.key, column.header.replace("$", currency), column.form] for column in columns),
        ],
        "rows": [[row["feeder"], *(row.get(column.key) for column in columns)] for row in ranked],
        "links": [
            f"report_files/{quote(row['feeder'], safe='')}.html" if row["feeder"] in pages else None for row in ranked
        ],
        "steps": [[row["feeder"], row["break_even_per_kw_year"], row["firm_kw"] / 1e3] for row in steps],
        "currency": currency,
    }
