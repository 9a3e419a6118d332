"""The rows of `years.csv`, and of the table that a grid needs filing asks for."""

from typing import Any

import numpy as np

from models.arrays import IntArray
from tasks.report.need_rows import need_rows
from tasks.report.tables import Rows
from tasks.stages.scan import scanned
from tasks.stages.value.what_if import in_year
from tasks.study.context import Context
from tasks.study.needs import OVERVOLTAGE, UNDERVOLTAGE, find_needs
from tasks.study.violations import first_of_each, out_of_scope


def year_rows(study: Context, first_year: Rows, years_of_need: dict[str, list[int]] | None) -> Rows:
    """Return the needs of each year and case. Until the stage `value` has run, the study's year stands alone."""
    first, rows, by_year = study.years[0].year, [], {id(study): first_year}
    for case, years in study.futures.items() if years_of_need else [(next(iter(study.futures)), study.years[:1])]:
        for year, _, variant in years:
            if years_of_need and year not in years_of_need[case]:
                continue
            context = in_year(study, variant, case) if years_of_need else study
            if id(context) not in by_year:
                by_year[id(context)] = need_rows(context, find_needs(context), study.settings.has_costs)
            rows += [
                {"case": case or None, "year": year} | row | {"peak_time": _moved(row["peak_time"], year - first)}
                for row in by_year[id(context)]
                if row["hours_per_year"]  # unserved load, and an overload that switching removes, have no hours
            ]
    return rows


def later_voltage_rows(first_year: Rows, by_year: Rows) -> Rows:
    """Return a row of `needs.csv` for each kind of voltage violation that begins after the study's year."""
    kinds, rows = {row["need"] for row in first_year}, []
    for row in sorted(by_year, key=lambda row: row["year"]):
        if row["need"] in {UNDERVOLTAGE, OVERVOLTAGE} - kinds:
            kinds.add(row["need"])
            begins = f"It begins in {row['year']}" + f", in {row['case']}" * bool(row["case"])
            note = f"{begins}, and these figures are of that year. {row['note'] or ''}".strip()
            rows.append({key: row[key] for key in row if key not in ("case", "year")} | {"note": note})
    return rows


def out_of_scope_rows(study: Context, with_years: bool) -> Rows:
    """Return each violation that `scope` leaves out of the needs, in the first year that has it."""
    years = [year for of_cases in zip(*study.futures.values(), strict=True) for year in of_cases]
    violations = []
    for year, _, variant in () if study.scope.is_whole else years if with_years else years[:1]:
        context = scanned(study, variant)
        violations += out_of_scope(context, context.result("scan"), year)
    return [
        violation.model_dump() | {"loading_percent" if violation.kind == "overload" else "voltage_pu": violation.peak}
        for violation in first_of_each(violations)
    ]


def _moved(time: str, years: int) -> str:
    """Every year keeps the calendar of the study's own."""
    return f"{int(time[:4]) + years}{time[4:].replace('-02-29', '-02-28')}" if years else time


def loading_rows(context: Context, needs: Rows, with_years: bool) -> Rows:
    """By case: every asset with no model, or a model's head and what overloads in some year. Lists are by year."""
    if with_years:
        peak_a, rating_a = (context.result("value")[f"case_{name}_a"].to_numpy() for name in ("peak", "ampacity"))
    else:
        scan = context.result("scan")
        peak_a, rating_a = scan.peak_current_a.to_numpy()[None, None], scan.ampacity_a.to_numpy()[None, None]
    branches, assets, rows = context.network.branches, context.settings.assets, []
    rated_a = np.where(np.isfinite(rating_a), rating_a, np.nan)
    years = [studied.year for studied in context.years[: len(peak_a)]]
    for c, case in enumerate(list(context.futures)[: peak_a.shape[1]]):
        for k in _facilities(context, needs).tolist():
            of_asset = [row for row in needs if row["asset"] == branches.label[k] and (row["case"] or "") == case]
            in_mw = bool(assets) and not assets[k].rating_mva
            per_a = branches.mva_per_a[k] * ((assets[k].power_factor or 1.0) if in_mw else 1.0)
            worst = [max((row for row in of_asset if row["year"] == year), key=_size, default=None) for year in years]
            rows.append(
                {
                    "facility": str(branches.name[k] or branches.label[k]),
                    "parent": assets[k].parent if assets else None,
                    "case": case or None,
                    "unit": "MW" if in_mw else "MVA",
                    "years": years,
                    "demand": [_cell(amps * per_a) for amps in peak_a[:, c, k]],
                    "rating": [_cell(amps * per_a) for amps in rating_a[:, c, k]],
                    "loading_percent": [_cell(share) for share in 100 * peak_a[:, c, k] / rated_a[:, c, k]],
                    "deficiency_mw": [_cell(_size(row) / 1e3) if row else 0.0 for row in worst],
                    "deficiency_percent": [_cell(row["peak_deficiency_percent"]) if row else 0.0 for row in worst],
                    **_first_need(next(filter(None, worst), None)),
                }
            )
    return rows


def _facilities(context: Context, needs: Rows) -> IntArray:
    branches, outline = context.network.branches, context.network.outline
    if context.settings.assets:
        return np.flatnonzero([not row.modelled for row in context.settings.assets])
    head = (outline.branch_node > 0) & (outline.parent[outline.branch_node] == 0)
    return np.flatnonzero(head | np.isin(branches.label, [row["asset"] for row in needs]))


def _size(need: dict[str, Any]) -> float:
    return need["peak_deficiency_kw"]


def _cell(value: float) -> float | None:
    return round(float(value), 6) if np.isfinite(value) else None


def _first_need(need: dict[str, Any] | None) -> dict[str, Any]:
    kept = ("need", "months", "daily_window", "hours_per_year", "events_per_year", "longest_event_hours")
    return {"first_year_of_need": need["year"], **{key: need[key] for key in kept}} if need else {}
