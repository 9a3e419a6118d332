"""What a page says in sentences: the verdict, the years, switching and the cheapest mix."""

from models.errors import listing
from tasks.report.summary import Summary
from tasks.report.tables import Rows, money
from tasks.study.context import Context
from tasks.study.figures import CheapestMix, Outlook, Switching

ENDINGS = {
    "wires_are_cheaper": "the wires are cheaper",
    "der_falls_short": "DER cannot meet the need",
    "needs_cost": "there is a need that no project cost covers",
    "incomplete": "some hours have no solution",
}


def verdict(rows: list[Summary], currency: str) -> tuple[str, str]:
    """One sentence over all scenarios, and its tone: good, bad or open."""
    first = rows[0]
    if unsettled := [row for row in rows if row.status != "ok"]:
        return unsettled[0].verdict, "open"
    if first.verdict == "No overload.":
        return (
            f"Nothing overloads: the most loaded branch peaks at {first.max_loading_percent:.0f}% of its rating.",
            "good",
        )
    if not first.has_need:
        return "Switching alone removes the overload, with no wires and no DER.", "good"
    cheaper = [row for row in rows if (row.saving or 0) > 0]
    shown = cheaper or [row for row in rows if row.saving is not None]
    if not shown:
        return first.verdict, "bad"
    costs = sorted(row.der_cost or 0.0 for row in shown)
    der = " to ".join(dict.fromkeys(money(cost, currency) for cost in (costs[0], costs[-1])))
    wires = money(first.annual_wires_cost or 0.0, currency) + " (estimated)" * (first.cost_basis == "estimated")
    if not cheaper:
        return f"The wires are cheaper: {wires} a year, against {der} for DER.", "bad"
    sentence = f"DER can defer the project for {der} a year, against {wires} for the wires"
    if others := [row.scenario for row in rows if row not in cheaper]:
        return f"{sentence}, but not in scenario {listing(others)}.", "open"
    return f"{sentence}.", "good"


def outlook(figures: Outlook, currency: str) -> str:
    first, last, end = figures.first_year_of_need, figures.last_year_of_deferral, figures.ends_in
    if first is None:
        return "No need arises within the horizon."
    why = f"In {end} {ENDINGS[figures.ends_because]}." if figures.ends_because else "It may go on beyond the horizon."
    if last is None:
        return f"The need begins in {first}, and no deferral is shown to pay. {why}"
    saving = money(figures.net_present_saving, currency)
    return f"The need begins in {first}. Deferral pays through {last}, for a net present saving of {saving}. {why}"


def switching(seasons: dict[str, Switching]) -> str:
    if not seasons:
        return ""
    before, after = [one.before for one in seasons.values()], [one.after for one in seasons.values()]
    was_mwh, is_mwh = (sum(one.losses_mwh for one in totals) for totals in (before, after))
    losses = f"Losses go from {was_mwh:,.1f} to {is_mwh:,.1f} MWh a year."
    if not (overload_ah := sum(one.overload_ah for one in before)):
        return f"Nothing overloads as the network stands. {losses}"
    removed = 1 - sum(one.overload_ah for one in after) / overload_ah
    share = "all" if removed == 1 else f"{min(removed, 0.99):.0%}"
    return f"Switching removes {share} of the overload, measured in amp-hours. {losses}"


def mixes(context: Context, cheapest: dict[str, CheapestMix], rows: Rows) -> str:
    if not rows:
        return ""
    said, currency, parts = [], context.series.study.currency, context.result("value").sizes["part"]
    for name, mix in cheapest.items():
        built = mix.built
        what = "nothing" if not built else "everything" if len(built) == parts else listing(built)
        where = f"In scenario {name} it" if len(context.settings.scenarios) > 1 else "It"
        said.append(f"{where} is cheapest to build {what}, for {money(mix.cost, currency)} a year in all.")
    if (project := context.settings.project) and project.cost is not None and project.divisible:
        said.append("A line's cost here is its share of the whole project, so get a quote before building it alone.")
    return " ".join(said)
