"""What a page says in sentences: the verdict, and what switching does."""

import math

from models.errors import counted, listing
from tasks.report.summary import Summary
from tasks.report.tables import money
from tasks.study.figures import Switching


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
    if first.verdict == "Switching removes the overload.":
        return "Switching alone removes the overload, with no wires and no DER.", "good"
    best = min(rows, key=_best_for_der)
    sentence, tone = _answer(best, currency)
    if differing := [row.scenario for row in rows if row.verdict.split(":")[0] != best.verdict.split(":")[0]]:
        return (
            f"{sentence} That is scenario {best.scenario}; it differs in {listing(differing)}.",
            "open" if tone == "good" else tone,
        )
    alike = all(_answer(row, currency)[0] == sentence for row in rows)
    return sentence if alike else f"{sentence} That is the best scenario for DER, {best.scenario}.", tone


def _best_for_der(row: Summary) -> tuple[float, ...]:
    cost = math.inf if row.real_der_cost is None else row.real_der_cost
    return not row.deferral_years, -(row.net_benefit or 0.0), cost, *row.rank


def _answer(row: Summary, currency: str) -> tuple[str, str]:
    worth, when = money(row.deferral_value or 0.0, currency), f" in {row.first_year_of_need}" * (not row.has_need)
    if row.deferral_years:
        years, benefit = counted(row.deferral_years, "year"), money(row.net_benefit or 0.0, currency)
        return f"{row.verdict} It defers the project for {years}, for a net benefit of {benefit}.", "good"
    if row.verdict.startswith("Wires"):
        cost = money(row.real_der_cost or 0.0, currency)
        return f"{row.verdict} DER would cost {cost} a year{when}, and deferral is worth {worth}.", "bad"
    if row.verdict.startswith("DER wins"):
        return f"{row.verdict} Deferral is worth {worth} a year{when}, and takes {row.firm_kw:,.0f} firm kW.", "open"
    return row.verdict, "bad" if "cannot" in row.verdict else "open"


def switching(seasons: dict[str, Switching]) -> str:
    if not seasons:
        return ""
    before, after = (
        [switched.before for switched in seasons.values()],
        [switched.after for switched in seasons.values()],
    )
    was_mwh, is_mwh = (sum(total.losses_mwh for total in totals) for totals in (before, after))
    losses = f"Losses go from {was_mwh:,.1f} to {is_mwh:,.1f} MWh a year."
    if not (overload_ah := sum(total.overload_ah for total in before)):
        return f"Nothing overloads as the network stands. {losses}"
    removed = 1 - sum(total.overload_ah for total in after) / overload_ah
    share = "all" if removed == 1 else f"{min(removed, 0.99):.0%}"
    return f"Switching removes {share} of the overload, measured in amp-hours. {losses}"
