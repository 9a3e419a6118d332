"""What a page says in sentences: the verdict, the years, the assumptions and the audit."""

import json
from typing import Any

from models.errors import counted, listing
from tasks.catalog.fields import Section
from tasks.catalog.valuation import KINDS
from tasks.context import Context
from tasks.freshness import FeederStatus
from tasks.report.tables import Rows, money
from tasks.series.period import span

ENDINGS = {
    "wires_are_cheaper": "the wires are cheaper",
    "der_falls_short": "DER cannot meet the need",
    "needs_cost": "there is a need that no project cost covers",
    "incomplete": "some hours have no solution",
}


def verdict(rows: Rows, currency: str) -> tuple[str, str]:
    """One sentence over all scenarios, and its tone: good, bad or open."""
    first = rows[0]
    if unsettled := [row for row in rows if row["status"] != "ok"]:
        return unsettled[0]["verdict"], "open"
    if first["verdict"] == "No overload.":
        return (
            f"Nothing overloads: the most loaded branch peaks at {first['max_loading_percent']:.0f}% of its rating.",
            "good",
        )
    cheaper = [row for row in rows if (row["saving"] or 0) > 0]
    shown = cheaper or [row for row in rows if row["saving"] is not None]
    if not shown:
        return first["verdict"], "bad"
    costs = sorted(row["der_cost"] for row in shown)
    der = " to ".join(dict.fromkeys(money(cost, currency) for cost in (costs[0], costs[-1])))
    wires = money(first["annual_wires_cost"], currency) + " (estimated)" * (first["cost_basis"] == "estimated")
    if not cheaper:
        return f"The wires are cheaper: {wires} a year, against {der} for DER.", "bad"
    sentence = f"DER can defer the project for {der} a year, against {wires} for the wires"
    if others := [row["scenario"] for row in rows if row not in cheaper]:
        return f"{sentence}, but not in scenario {listing(others)}.", "open"
    return f"{sentence}.", "good"


def outlook(figures: dict[str, Any], currency: str) -> str:
    first, last, end = figures["first_year_of_need"], figures["last_year_of_deferral"], figures["ends_in"]
    if first is None:
        return "No need arises within the horizon."
    why = f"In {end} {ENDINGS[figures['ends_because']]}." if end else "It may go on beyond the horizon."
    if last is None:
        return f"The need begins in {first}, and no deferral is shown to pay. {why}"
    saving = money(figures["net_present_saving"], currency)
    return f"The need begins in {first}. Deferral pays through {last}, for a net present saving of {saving}. {why}"


def _plain(value: Any) -> str:
    """Settings as a reader would say them."""
    if isinstance(value, Section):
        value = value.model_dump(mode="json", exclude_defaults=True)
    if isinstance(value, dict):
        return ", ".join(
            f"{key} ({_plain(item)})" if isinstance(item, dict | list) else f"{key}: {_plain(item)}"
            for key, item in value.items()
        )
    if isinstance(value, list | tuple):
        return "; ".join(map(_plain, value))
    return (
        f"{value:,.10g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)
    )


def assumptions(context: Context, last_stage: str) -> Rows:
    case, settings, study = context.case, context.settings, context.series.study
    tree, per_mwh = case.feeder.tree, f"{study.currency}/MWh"
    low, high = tree.v_min[case.feeder.buses.node] ** 0.5, tree.v_max[case.feeder.buses.node] ** 0.5
    root = (
        "the highest that every upper limit allows"
        if case.feeder.root_v is None
        else f"{case.feeder.root_v**0.5:.4g} p.u."
    )
    said = {
        "Period": f"{span(case.time)}, {counted(len(case.time), 'hour')}; local time is {study.timezone}",
        "Network": f"{counted(len(case.feeder.buses.label), 'bus')}; balanced and radial, with constant-power loads",
        "Load": _plain(settings.load) or "the network's own profiles",
        "Generation": _plain(settings.generation),
        "Ratings set in the catalog (A)": _plain(settings.ampacity_a),
        "Opened": _plain(settings.open_switches),
        "Voltage limits": f"{low.min():.4g} to {high.max():.4g} p.u.",
        "Root voltage": root,
        "Energy price": f"the dataset {settings.price}"
        if isinstance(settings.price, str)
        else f"{settings.price:g} {per_mwh}",
        "Reactive price": f"{100 * settings.reactive_price_ratio:g}% of the energy price",
        "Project": _plain(settings.project or settings.unit_costs or "none given"),
        "Annual share of its cost": f"{100 * settings.annualization:.4g}%",
        "Hours priced": "all" if settings.lmv_hours == "all" else "the hours of need; any other counts for nothing",
        "DER cost": "the payment at the LMV less the root price, not what bidders would ask",
        **{
            f"Scenario {name}": _plain(one) or "DER of any size at any node" for name, one in settings.scenarios.items()
        },
        **{
            f"Resource {name}": _plain(one.model_dump(include={"kind", *KINDS[one.kind]}, exclude_none=True))
            for name, one in settings.resources.items()
        },
        "Horizon": _plain(settings.horizon or ""),
        "Engine": settings.engine,
        **{
            f"SHA-256 of {name}": digest
            for name, digest in json.loads(context.result(last_stage).attrs["inputs"]).items()
        },
    }
    return [{"what": what, "value": value} for what, value in said.items() if value]


def audit(feeder: FeederStatus, rows: Rows) -> Rows:
    scan, said = feeder.stages["scan"].record, {}
    if "audit_current_a" in scan:
        said[f"The peak hour, {scan['audit_time']} UTC, against pandapower"] = (
            f"It {scan['audit']}. The largest differences are {scan['audit_current_a']:.1e} A and {scan['audit_voltage_pu']:.1e} p.u."
        )
    else:
        said["The peak hour against pandapower"] = "Not audited."
    if scan["hours_overloaded"] and feeder.stages["procure"].record:
        said["Procurement"] = "Every stored hour was replayed through the exact power flow."
    said["Hours with no solution"] = str(max(row["hours_unsolved"] for row in rows))
    said["Hours of input that were filled in"] = str(rows[0]["hours_filled"])
    return [{"what": what, "value": value} for what, value in said.items()]
