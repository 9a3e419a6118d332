"""What real DERs earn at the LMVs, each alone and as the catalog's portfolio."""

from tasks.report import charts
from tasks.report.sections.content import Content, Findings


def values(findings: Findings) -> Content | None:
    if not (rows := findings.value_tables.get("resources")):
        return None
    best, along = charts.resource_values(findings.context, rows, findings.currency)
    return Content(
        tables={"resources": rows, "node_values": findings.value_tables["node_values"]},
        charts={"resources": best, "resources-along": along},
    )


def portfolio(findings: Findings) -> Content | None:
    if not (outcome := findings.valued.portfolio):
        return None
    return Content(
        tables={"portfolio": findings.value_tables["portfolio"]},
        charts={"ex-post": charts.ex_ante_and_ex_post(findings.context, findings.currency)}
        if len(findings.context.hours_of_need)
        else {},
        words={"outcome": outcome},
    )
