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
from tasks.summary import has_need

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
    if not has_need(first):
        return "Switching alone removes the overload, with no wires and no DER.", "good"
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


def switching(seasons: dict[str, Any]) -> str:
    def total(when: str, key: str) -> float:
        return sum(found[when][key] for found in seasons.values())

    if not seasons:
        return ""
    before, after = (f"{total(when, 'losses_mwh'):,.1f}" for when in ("before", "after"))
    losses = f"Losses go from {before} to {after} MWh a year."
    if not total("before", "overload_ah"):
        return f"Nothing overloads as the network stands. {losses}"
    removed = 1 - total("after", "overload_ah") / total("before", "overload_ah")
    share = "all" if removed == 1 else f"{min(removed, 0.99):.0%}"
    return f"Switching removes {share} of the overload, measured in amp-hours. {losses}"


def mixes(context: Context, cheapest: dict[str, Any], rows: Rows) -> str:
    if not rows:
        return ""
    said, currency, parts = [], context.series.study.currency, context.result("value").sizes["part"]
    for name, mix in cheapest.items():
        built = mix["built"]
        what = "nothing" if not built else "everything" if len(built) == parts else listing(built)
        where = f"In scenario {name} it" if len(context.settings.scenarios) > 1 else "It"
        said.append(f"{where} is cheapest to build {what}, for {money(mix['cost'], currency)} a year in all.")
    if (project := context.settings.project) and project.cost is not None and project.divisible:
        said.append("A line's cost here is its share of the whole project, so get a quote before building it alone.")
    return " ".join(said)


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


def _price(price: str | float | None, unit: str) -> str:
    return "" if price is None else f"the dataset {price}" if isinstance(price, str) else f"{price:g} {unit}"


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
        "Ratings set in the catalog (MVA)": _plain(settings.rating_mva),
        "Switch ratings": "watched" * settings.rated_switches,
        **{f"Season {name}": _plain(one) for name, one in settings.seasons.items()},
        "Reconfiguration": _plain(settings.reconfiguration or ""),
        "Opened": _plain(settings.open_switches),
        "Voltage limits": f"{low.min():.4g} to {high.max():.4g} p.u.",
        "Root voltage": root,
        "Energy price": _price(settings.price, per_mwh),
        "Reactive price": _price(settings.reactive_price, f"{study.currency}/MVArh")
        or f"{100 * settings.reactive_price_ratio:g}% of the energy price",
        "Project": _plain(settings.project or settings.unit_costs or "none given"),
        "Annual share of its cost": f"{100 * settings.annual_share:.4g}%"
        + (f", from {_plain(settings.annualization)}" if isinstance(settings.annualization, Section) else ""),
        "Overload is priced in": "A²" if settings.overload_measure == "amps_squared" else "A",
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
            f"It {scan['audit']}. The largest differences are {scan['audit_current_a']:.1e} A "
            f"and {scan['audit_voltage_pu']:.1e} p.u."
        )
    else:
        said["The peak hour against pandapower"] = "Not audited."
    if has_need(rows[0]) and feeder.stages["procure"].record:
        said["Procurement"] = "Every stored hour was replayed through the exact power flow."
    said["Hours with no solution"] = str(max(row["hours_unsolved"] for row in rows))
    said["Hours of input that were filled in"] = str(rows[0]["hours_filled"])
    return [{"what": what, "value": value} for what, value in said.items()]
