"""What real DERs earn at the LMVs, each alone and as the catalog's portfolio."""

from tasks.report import charts
from tasks.report.sections.content import Content, Findings


def values(found: Findings) -> Content | None:
    if not (rows := found.value_tables.get("resources")):
        return None
    best, along = charts.resource_values(found.context, rows, found.currency)
    return Content(
        tables={"resources": rows, "node_values": found.value_tables["node_values"]},
        charts={"resources": best, "resources-along": along},
    )


def portfolio(found: Findings) -> Content | None:
    if not (outcome := found.valued.portfolio):
        return None
    return Content(
        tables={"portfolio": found.value_tables["portfolio"]},
        charts={"ex-post": charts.ex_ante_and_ex_post(found.context, found.currency)}
        if len(found.context.hours_of_need)
        else {},
        words={"outcome": outcome},
    )
