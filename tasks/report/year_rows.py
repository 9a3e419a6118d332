"""The needs of every year and growth case: `years.csv`, the table for a filing, and each feeder's need as a whole."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks.report.need_rows import joint_need, need_rows
from tasks.report.tables import Row, Rows
from tasks.stages.scan import scanned
from tasks.stages.value.what_if import in_year
from tasks.study.context import Context
from tasks.study.needs import OVERVOLTAGE, UNDERVOLTAGE, Need, by_asset, find_needs
from tasks.study.violations import first_of_each, out_of_scope

TIMING = ("months", "daily_window", "hours_per_year", "events_per_year", "longest_event_hours")


@dataclass
class NeedsOfYear:
    """One year's needs by phase, by asset and for the whole feeder."""

    context: Context
    priced: bool

    @cached_property
    def needs(self) -> list[Need]:
        return find_needs(self.context)

    @cached_property
    def rows(self) -> Rows:
        return need_rows(self.context, self.needs, self.priced)

    @cached_property
    def assets(self) -> Rows:
        return [joint_need(self.context, phases) for phases in by_asset(self.needs).values()]

    @cached_property
    def whole(self) -> Row:
        return joint_need(self.context, self.needs)


NeedYears = dict[tuple[str, int], NeedsOfYear]  # by growth case and year, for those that have a need


def need_years(first: NeedsOfYear, years_of_need: dict[str, list[int]]) -> NeedYears:
    """Return the needs of each case and year. Until the stage `value` has run, the study's year stands alone."""
    study, solved, years = first.context, {id(first.context): first}, {}
    if not years_of_need:
        return {(next(iter(study.futures)), study.years[0].year): first} if first.needs else {}
    for case, of_case in study.futures.items():
        for year in (year for year in of_case if year.year in years_of_need[case]):
            context = in_year(study, year.variant, case)  # years of the same load share one
            years[case, year.year] = solved.setdefault(id(context), NeedsOfYear(context, study.settings.has_costs))
    return {when: of_year for when, of_year in years.items() if of_year.needs}


def year_rows(years: NeedYears, study_year: int) -> Rows:
    return [
        {"case": case or None, "year": year} | row | {"peak_time": _moved(row["peak_time"], year - study_year)}
        for (case, year), of_year in years.items()
        for row in of_year.rows[: len(of_year.needs)]
    ]


def asset_rows(years: NeedYears) -> Rows:
    """Return the same with the phases of each asset as one row."""
    return [{"case": case or None, "year": year} | row for (case, year), of in years.items() for row in of.assets]


def _moved(time: str, years: int) -> str:
    """Move a time into a later year, which is solved on the calendar of the study's own."""
    return f"{int(time[:4]) + years}{time[4:].replace('-02-29', '-02-28')}" if years else time


def later_voltage_rows(first_year: Rows, by_year: Rows) -> Rows:
    """Return a row of `needs.csv` for each kind of voltage violation that begins after the study's year."""
    kinds, rows = {row["need"] for row in first_year}, []
    for row in sorted(by_year, key=lambda row: row["year"]):
        if row["need"] in {UNDERVOLTAGE, OVERVOLTAGE} - kinds:
            kinds.add(row["need"])
            begins = f"It begins in {row['year']}" + f", in {row['case']}" * bool(row["case"])
            rows.append(row | {"note": f"{begins}, and these figures are of that year. {row['note'] or ''}".strip()})
    return rows


def feeder_need(years: NeedYears, main_case: str) -> Row:
    """Return the whole feeder's need in its first year, in the first growth case that has one."""
    if not years:
        return {}
    (case, year), first = next(iter(years.items()))
    kw = [of_year.whole["peak_deficiency_kw"] for (other, _), of_year in years.items() if other == case]
    return {key: first.whole[key] for key in TIMING} | {
        "first_year_of_need": year,
        "need_case": None if case == main_case else case,
        "years_in_need": len(kw),
        "first_mw": kw[0] / 1e3,
        "largest_mw": max(kw) / 1e3,
    }


def loading_rows(study: Context, years: NeedYears, with_years: bool) -> Rows:
    """Return a row for each case, facility and year. A facility's first year of need also has that need's timing."""
    if with_years:
        peak_a, rating_a = (study.result("value")[f"case_{name}_a"].to_numpy() for name in ("peak", "ampacity"))
    else:
        peak_a, rating_a = (study.result("scan")[name].values[None, None] for name in ("peak_current_a", "ampacity_a"))
    rating_a = np.where(np.isfinite(rating_a), rating_a, np.nan)
    needs = {(*when, need["asset"]): need for when, of_year in years.items() for need in of_year.assets}
    facilities, rows = _facilities(study, [asset for *_, asset in needs]), []
    for c, case in enumerate(list(study.futures)[: peak_a.shape[1]]):
        for k, (facility, per_a) in facilities.items():
            is_first = True
            for t, studied in enumerate(study.years[: len(peak_a)]):
                need, peak, rating = needs.get((case, studied.year, facility["asset"]), {}), peak_a[t], rating_a[t]
                row = facility | {"case": case or None, "year": studied.year}
                row |= {"demand": peak[c, k] * per_a, "rating": rating[c, k] * per_a}
                row["loading_percent"] = 100 * peak[c, k] / rating[c, k]
                row["deficiency_mw"] = need.get("peak_deficiency_kw", 0.0) / 1e3
                row["deficiency_percent"] = need.get("peak_deficiency_percent", 0.0)
                if need and is_first:
                    row |= {key: need[key] for key in ("need", *TIMING)} | {"first_year_of_need": studied.year}
                    is_first = False
                rows.append(row)
    return rows


def _facilities(study: Context, in_need: list[str]) -> dict[int, tuple[Row, float]]:
    """Return by branch what a filing lists, with its MW or MVA for each amp.

    That is every asset with no model, or a model's head and whatever overloads in some year.
    """
    branches, outline, assets = study.network.branches, study.network.outline, study.settings.assets
    is_head = (outline.branch_node > 0) & (outline.parent[outline.branch_node] == 0)
    listed = [not asset.modelled for asset in assets] if assets else is_head | np.isin(branches.label, in_need)
    facilities = {}
    for k in np.flatnonzero(listed).tolist():
        in_mw = bool(assets) and not assets[k].rating_mva
        row = {"asset": branches.label[k], "facility": branches.name[k] or branches.label[k]}
        row |= {"parent": assets[k].parent if assets else None, "unit": "MW" if in_mw else "MVA"}
        facilities[k] = row, branches.mva_per_a[k] * ((assets[k].power_factor or 1.0) if in_mw else 1.0)
    return facilities


def out_of_scope_rows(study: Context, with_years: bool) -> Rows:
    """Return each violation that `scope` leaves out of the needs, in the first year that has it."""
    years = [year for of_cases in zip(*study.futures.values(), strict=True) for year in of_cases]
    violations = []
    for year in () if study.scope.is_whole else years if with_years else years[:1]:
        context = scanned(study, year.variant)
        violations += out_of_scope(context, context.result("scan"), year.year)
    return [
        violation.model_dump() | {"loading_percent" if violation.kind == "overload" else "voltage_pu": violation.peak}
        for violation in first_of_each(violations)
    ]
