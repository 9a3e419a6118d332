"""What a feeder's page says in sentences, and the key figures of its first screen."""

import calendar
import re
from typing import NamedTuple

from models.errors import counted, listing
from tasks.report.record import FeederRecord
from tasks.report.result_rows import operations
from tasks.report.summary import gist, has_need
from tasks.report.tables import Row, money, written
from tasks.report.year_rows import NeedsOfYear
from tasks.stages.decide.verdict import price_figure
from tasks.study.figures import titled

MONTHS = list(calendar.month_abbr)[1:]
JUDGED = ("ok", "needs cost")  # the statuses under which the need is known


class KeyFigure(NamedTuple):
    amount: str  # "1,320"
    unit: str  # "kW"
    meaning: str  # "of firm DER clears it"


def premises(record: FeederRecord) -> list[str]:
    """Return what a reader must know before any figure: hours that are missing, and switching that is assumed."""
    scan, said = record.scan, []
    if scan.hours_unsolved == scan.hours:
        said.append(f"None of its {counted(scan.hours, 'hour')} could be solved, so nothing is known of its need.")
    elif scan.hours_unsolved:
        said.append(f"{scan.hours_unsolved:,} of its {scan.hours:,} hours could not be solved, and no figure has them.")
    steps = [
        operations(record.context, switching) + f" in {season}" * (len(scan.reconfiguration) > 1)
        for season, switching in scan.reconfiguration.items()
        if switching.open or switching.close
    ]
    if steps:
        said.append(f"Every figure assumes switching that is yet to be done: {'. Then '.join(steps)}.")
    return said


def verdict(record: FeederRecord, row: Row) -> tuple[str, str, str]:
    """Return one scenario's headline, which names it and its growth case; the rest of its verdict; and its tone."""
    first, *rest = re.split(r"(?<=\.) (?=[A-Z`\d])", row["verdict"], maxsplit=1)
    headline, tone = _headline(first, row, record.currency) if row["status"] == "ok" else (first, "open")
    scope = [f"scenario {row['scenario']}"] if len(record.summary) > 1 else []
    scope += [f"the growth case {row['case']}"] if row["case"] else []
    differing = [other["scenario"] for other in record.summary if gist(other["verdict"]) != gist(row["verdict"])]
    differs = f"; the answer differs in {listing(differing)}" * bool(differing)
    return headline + f" That is in {listing(scope)}{differs}." * bool(scope), "".join(rest), tone


def _headline(said: str, row: Row, currency: str) -> tuple[str, str]:
    """Add its figures to the first sentence of a verdict. The tone is good, bad or open."""
    worth, benefit, cost = (money(row[k] or 0, currency) for k in ("deferral_value", "net_benefit", "real_der_cost"))
    when, loading = f" in {row['first_year_of_need']}" * (not has_need(row)), row["max_loading_percent"]
    if row["verdict"] == "No overload.":
        return f"Nothing overloads: the most loaded branch peaks at {loading:.0f}% of its rating.", "good"
    if row["verdict"] == "Switching removes the overload.":
        return "Switching alone removes the overload, with no wires and no DER.", "good"
    if years := row["deferral_years"]:
        return f"{said} It defers the project for {counted(years, 'year')}, for a net benefit of {benefit}.", "good"
    if said.startswith("Wires") and row["real_der_cost"]:
        return f"{said} DER would cost {cost} a year{when}, and deferral is worth {worth}.", "bad"
    if said.startswith("DER wins"):
        return f"{said} Deferral is worth {worth} a year{when}, and takes {row['firm_kw']:,.0f} firm kW.", "open"
    return said, "bad" if "cannot" in said or said.startswith("Wires") else "open"


def order_or_wait(record: FeederRecord, row: Row) -> str:
    """Say whether to order the wires before the growth case is known, and what the other choice would cost."""
    cost = {plan["key"]: plan["cost"] for plan in record.rows("plans", row["scenario"])}
    known, currency = row["case_known_in"], record.currency
    if row.get("order_or_wait") == "Wait":
        more = round(cost["in_time"] - cost["wait"])
        dearer = f" Ordering in time for the earliest need is expected to cost {money(more, currency)} more."
        return f"Wait: order no wires until the growth case is known, in {known}." + dearer * (more > 0)
    if "wait" in cost:
        why = f"Waiting is expected to cost {money(cost['wait'] - cost['best'], currency)} more."
    elif row["net_benefit"] is None and row["waiting_break_even"]:
        why = f"Waiting pays only with firm DER below {price_figure(row['waiting_break_even'])} {currency}/kW-year."
    else:
        why = "DER cannot bridge the years until then."
    return f"Order now: do not wait until the growth case is known, in {known}. {why}" if cost else ""


def need(record: FeederRecord) -> str:
    """Describe the largest need of the first year that has one."""
    study_year, scan = record.context.years[0].year, record.scan
    if scan.lacking or scan.hours_unsolved == scan.hours:
        return "No need can be found or ruled out."
    if record.summary[0]["status"] in JUDGED and not scan.hours_unsolved:
        none = f"There is no need in {study_year}{' after that switching' * bool(scan.overload_before_switching)}."
    else:
        none = f"No need shows in {study_year}, but one is not ruled out."
    if record.study_year.needs or not record.need_years:
        return _largest_need(record, record.study_year) if record.study_year.needs else none
    (case, year), first = next(iter(record.need_years.items()))
    return f"{none} One begins in {year}{f', in the case {case}' * bool(case)}: {_largest_need(record, first)}"


def _largest_need(record: FeederRecord, year: NeedsOfYear) -> str:
    """Describe a whole asset, on all its phases. A voltage's kW are no measure of it, so an overload comes first."""
    row = max(year.assets, key=lambda row: ("overload" in row["need"], row["peak_deficiency_kw"]))
    if "overload" in row["need"]:
        way, percent = " in reverse" * (row["need"] == "reverse overload"), _amount(row["peak_deficiency_percent"])
        state = f"is overloaded{way} by up to {_amount(row['peak_deficiency_kw'])} kW ({percent}% over its rating)"
    else:
        side = "below" if row["need"] == "undervoltage" else "above"
        state = f"is up to {row['peak_violation_pu']:.3f} p.u. {side} its limit of {row['voltage_limit_pu']:.4g}"
    if phases := row["phase"]:
        state += f" on phase{'s' * (len(phases) > 1)} {listing(phases.split(', '))}"
    if outage := row.get("outage"):
        is_switched = any(step["outage"] == outage for step in record.rows("restoration"))
        state += f" when {titled(outage, row['outage_name'])} is out{' and load is switched over' * is_switched},"
    asset = titled(row["asset"], row["asset_name"])
    window = "at any time of day" if row["daily_window"] == "00:00 to 24:00" else f"from {row['daily_window']}"
    hours, others = counted(max(round(row["hours_per_year"]), 1), "hour"), len(year.assets) - 1
    more = f"; {counted(others, 'other asset')} {'is' if others == 1 else 'are'} in need too" * bool(others)
    return f"{asset} {state} for {hours} a year, {season(row['months'].split(', '))}, {window}{more}."


def season(months: list[str]) -> str:
    """Return "in Nov to Feb and Jul". A run of months may pass the new year."""
    if len(months) == len(MONTHS):
        return "all year"
    start = next(k for k, month in enumerate(MONTHS) if month in months and MONTHS[k - 1] not in months)
    year = " ".join(month if month in months else "|" for month in MONTHS[start:] + MONTHS[:start])
    runs = filter(None, map(str.split, year.split("|")))
    return "in " + listing(name for run in runs for name in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else run))


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def key_figures(record: FeederRecord, row: Row) -> list[KeyFigure]:
    """Return those that one scenario's row of the ranking has."""
    currency, years, figures = record.currency, row["deferral_years"], []
    if years is not None:
        figures.append(KeyFigure(str(years), "year" if years == 1 else "years", "of deferral"))
        figures.append(KeyFigure(money(row["net_benefit"] or 0.0, currency), "", "net benefit"))
    elif row["firm_kw"] is not None:
        figures.append(KeyFigure(written(row["firm_kw"]), "kW", "of firm DER clears it"))
    for key, meaning in (
        ("break_even_per_kw_year", "break-even price"),
        ("lnba_per_kw_year", "over its years of need"),
    ):
        figures += [KeyFigure(price_figure(row[key]), f"{currency}/kW-year", meaning)] if row[key] else []
    if row["max_loading_percent"] is not None:
        figures.append(
            KeyFigure(written(row["max_loading_percent"]), "%", f"peak loading in {record.context.years[0].year}")
        )
    if hours := row.get("hours_per_year"):
        figures.append(KeyFigure(_amount(hours), "h", f"in need in {row['first_year_of_need']}"))
    if row["peak_lmv"] is not None and has_need(row):
        figures.append(KeyFigure(written(row["peak_lmv"]), f"{currency}/MWh", "highest LMV"))
    return figures


def decision(record: FeederRecord, row: Row) -> str:
    """Say when one scenario's need begins, why deferral ends, and how well the plan is proved."""
    decided = record.decided.scenarios[row["scenario"]]
    said = [decided.verdict]
    said += [f"The need begins in {decided.first_year_of_need}."] if decided.first_year_of_need else []
    said += [f"In {decided.ends_in} {decided.ends_because}."] if decided.ends_because else []
    said += [] if decided.gap is None else [f"The plan is proved to within {decided.gap:.2%} of the least cost."]
    return " ".join(said)


def dependability(record: FeederRecord) -> str:
    """Say how far the plan allows for DER that fails."""
    settings = record.context.settings
    shares = {name: spec.availability for name, spec in settings.resources.items()}
    shares |= {bid.name: bid.availability for bid in settings.bids if bid.availability}
    reduced = listing(f"{name} at {share:.0%}" for name, share in shares.items() if share < 1)
    counts = f"It counts {reduced} of its kW, and any other DER in full." if reduced else "It takes DER never to fail."
    margin = f"a margin of {100 * settings.margin:g}% on the need" if settings.margin else "no margin"
    unit = "holds" if settings.withstand_largest_unit else "is not checked"
    return f"The plan has {margin}, and {unit} with its largest unit out. {counts}"


def switching(record: FeederRecord) -> str:
    """Say what the planned switching does to the overload and the losses."""
    rows = record.rows("switching")  # for each season, before and then after
    (was_ah, is_ah), (was_mwh, is_mwh) = (
        [sum(row[key] for row in rows[side::2]) for side in (0, 1)] for key in ("overload_ah", "losses_mwh")
    )
    losses = f"Losses go from {was_mwh:,.1f} to {is_mwh:,.1f} MWh a year."
    if not was_ah:
        return f"Nothing overloads as the network stands. {losses}"
    share = f"{min(1 - is_ah / was_ah, 0.99):.0%}" if is_ah else "all"
    return f"Switching removes {share} of the overload, measured in amp-hours. {losses}"
