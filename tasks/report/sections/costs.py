"""What a tariff at the LMVs would pay: in each scenario, and in the years ahead."""

from tasks.report import charts
from tasks.report.sections.content import Content, Findings


def scenarios(findings: Findings) -> Content | None:
    return (
        Content(words={"rows": [summary.row() for summary in findings.summary]})
        if len(findings.context.hours_of_need)
        else None
    )


def years(findings: Findings) -> Content | None:
    if not (rows := findings.value_tables.get("years")):
        return None
    drawn = {}
    if any(row["hours_of_need"] for row in rows):
        drawn["year-costs"], drawn["year-needs"] = charts.years(rows, findings.currency)
        if not any(row["wires_cost"] > 0 for row in rows):
            del drawn["year-costs"]
    return Content(tables={"years": rows}, charts=drawn)
