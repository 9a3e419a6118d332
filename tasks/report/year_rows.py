"""The rows of `years.csv`, and of the table that a grid needs filing asks for."""

from typing import Any

import numpy as np

from models.arrays import IntArray
from tasks.report.need_rows import need_rows
from tasks.report.tables import Rows
from tasks.stages.value.what_if import in_year
from tasks.study.context import Context
from tasks.study.needs import find_needs
from tasks.study.variant import AS_GIVEN


def year_rows(context: Context, own: Rows, years_of_need: dict[str, list[int]] | None) -> Rows:
    """`own` are the needs of the study's year. Until the stage `value` has found the others, they stand alone."""
    found, rows, first = {AS_GIVEN: [row for row in own if row["hours_per_year"]]}, [], context.years[0].year
    for case, years in context.futures.items() if years_of_need else [(next(iter(context.futures)), context.years[:1])]:
        for year, _, variant in years:
            if variant not in found and year in (years_of_need or {}).get(case, ()):
                later = in_year(context, variant)
                found[variant] = need_rows(later, find_needs(later), context.settings.has_costs, {})
            rows += [
                {"case": case or None, "year": year} | row | {"peak_time": _moved(row["peak_time"], year - first)}
                for row in found.get(variant, ())
            ]
    return rows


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
    years = [one.year for one in context.years[: len(peak_a)]]
    for c, case in enumerate(list(context.futures)[: peak_a.shape[1]]):
        for k in _facilities(context, needs).tolist():
            own = [row for row in needs if row["asset"] == branches.label[k] and (row["case"] or "") == case]
            in_mw = bool(assets) and not assets[k].rating_mva
            per_a = branches.mva_per_a[k] * ((assets[k].power_factor or 1.0) if in_mw else 1.0)
            worst = [max((row for row in own if row["year"] == year), key=_size, default=None) for year in years]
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
