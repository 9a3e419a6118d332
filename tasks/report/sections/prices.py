"""What a tariff at the LMVs would buy and pay, and the simpler rates that could stand in for it."""

import numpy as np

from tasks.report import charts
from tasks.report.figures import Figure
from tasks.report.result_rows import procurement_rows
from tasks.report.sections.content import Content, Findings

CHARTS = ("der-nodes", "der-payments", "der-hours", "der-clock", "der-costs")


def procurement(findings: Findings) -> Content | None:
    context, currency, drawn = findings.context, findings.currency, dict[str, Figure]()
    if not (findings.has("procure") and len(context.hours_of_need)):
        return None
    rows = procurement_rows(context)
    for number, name in enumerate(context.settings.scenarios):
        of_scenario = (
            *charts.der_by_node([row for row in rows if row["scenario"] == name], currency),
            *charts.der_by_hour(context, name, findings.needs),
            charts.cost_by_hour(context, name, currency),
        )
        drawn |= {f"{chart}-{number}": figure for chart, figure in zip(CHARTS, of_scenario, strict=True)}
    return Content(tables={"procurement": rows}, charts=drawn)


def zones(findings: Findings) -> Content | None:
    """With this feeder's part in the system's flat rate, which counts even where it has no zones."""
    if not findings.has("value"):
        return None
    context = findings.context
    value, peak_kw = context.result("value"), np.nan_to_num(np.abs(context.result("scan").import_kw.to_numpy())).max()
    worth = value.node_value.to_numpy()[context.network.buses.node > 0] if "node_value" in value else np.zeros(1)
    lowest, highest = np.nan_to_num([worth.min(), worth.max()]).tolist()
    flat = {"peak_kw": peak_kw, "mean": worth.mean(), "lowest": worth.min(), "highest": worth.max()}
    return Content(
        tables={"zones": findings.value_tables.get("zones", []), "flat_rate": [flat]},
        script={"lowest": lowest, "highest": highest},
    )
