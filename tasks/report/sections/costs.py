"""What a tariff at the LMVs would pay: in each scenario, for parts of the project, and in the years ahead."""

from tasks.report import charts, words
from tasks.report.sections.content import Content, Findings


def scenarios(found: Findings) -> Content | None:
    return Content(words={"rows": [one.row() for one in found.summary]}) if found.needs else None


def mixes(found: Findings) -> Content | None:
    if not (rows := found.value_tables.get("mixes")):
        return None
    return Content(
        tables={"mixes": rows},
        charts={"mixes": charts.mixes(rows, found.currency)},
        words={"cheapest": words.mixes(found.context, found.valued.cheapest_mix, rows)},
    )


def years(found: Findings) -> Content | None:
    if not (rows := found.value_tables.get("years")):
        return None
    drawn = {}
    if any(row["hours_of_need"] for row in rows):
        drawn["year-costs"], drawn["year-needs"] = charts.years(rows, found.currency)
        if not any(row["wires_cost"] > 0 for row in rows):
            del drawn["year-costs"]
    outlook = {name: words.outlook(one, found.currency) for name, one in found.valued.deferral.items()}
    return Content(tables={"years": rows}, charts=drawn, words={"outlook": outlook})
