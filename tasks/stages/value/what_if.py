"""The paper's three steps for a changed feeder, keeping only their totals."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from models.arrays import IntArray
from models.compiled import hours_at_once
from models.network.interface import PricedHours, Purchase
from tasks.stages import mcc, scan
from tasks.stages.price import root_price
from tasks.study.context import Context
from tasks.study.figures import ProcureFigures
from tasks.study.offers import scenario_offer
from tasks.study.variant import AS_GIVEN, Variant

VOLTAGE = -1


@dataclass
class Totals:
    """Of one scenario, for a year."""

    peak_kw: float = 0.0
    mwh: float = 0.0
    cost: float = 0.0
    hours_unrelieved: int = 0
    hours_unsolved: int = 0
    left: set[int] = field(default_factory=set)  # the positions of the branches that stay overloaded, and VOLTAGE

    def add(self, context: Context, hour: int, bought: Purchase | None) -> None:
        if bought is None:
            self.hours_unsolved += 1
            return
        per_year, conductors = context.case.per_year[hour], context.network.conductors
        mw = float(np.abs(bought.der[0]).sum())
        self.peak_kw, self.mwh = max(self.peak_kw, 1e3 * mw), self.mwh + mw * per_year
        self.cost += float(bought.payment.sum()) * per_year
        left = np.flatnonzero(conductors.worst(bought.unrelieved_a)).tolist() + [VOLTAGE] * bool(bought.unrelieved_pu)
        self.hours_unrelieved += bool(left)
        self.left.update(left)


class _Discard:
    def __setitem__(self, rows: Any, values: Any) -> None:
        """The overload of every branch in every hour is too large to keep, and no total needs it."""


def rescanned(context: Context, variant: Variant) -> Context:
    """A context for this variant, with its own scan and MCC."""
    results: dict[str, xr.Dataset] = {}
    changed = replace(context.varied(variant), result=results.__getitem__)
    for name, layout, fill in (("scan", scan.layout, scan.fill), ("mcc", mcc.layout, mcc.fill)):
        plan = layout(changed)
        large = {key: _Discard() for key, one in plan.variables.items() if {"time", "branch"} <= set(one.dims)}
        kept = replace(plan, variables={key: one for key, one in plan.variables.items() if key not in large})
        arrays = kept.allocate()
        whole = replace(plan, block_hours=max(plan.block_hours, hours_at_once(changed.network.size)))  # no chunks here
        fill(changed, whole, {**arrays, **large}, slice(None))
        results[name] = kept.dataset(arrays)
    return changed


def outgrown_branches(context: Context) -> IntArray:
    """Positions of the branches whose listed upgrade adds less than their overload."""
    stored = context.result("mcc")
    added_a = stored.added_ampacity_a.to_numpy()
    return context.overloaded_branches[(added_a > 0) & (added_a < stored.max_overload_a.to_numpy())]


def in_year(study: Context, variant: Variant) -> Context:
    """The same for one of the study's years, which is scanned once however many stages ask."""
    if variant is not AS_GIVEN and variant not in study.scanned_years:
        study.scanned_years[variant] = rescanned(study, variant)
    return study.scanned_years.get(variant, study)


def purchases(context: Context, hours: IntArray, name: str) -> Iterator[tuple[int, Purchase | None]]:
    """Opt2 and Opt3 for one scenario, each with its position in `hours`."""
    for part, rows in context.in_blocks(hours):
        price = root_price(part, hours[rows])
        priced = PricedHours(
            hours[rows], price, part.engine.prices(hours[rows], price, part.penalties).lmv, part.penalties
        )
        offer = scenario_offer(part.case, name, context.settings.scenarios[name])
        yield from zip(rows.tolist(), part.engine.procure(priced, offer), strict=True)


def der_totals(context: Context, name: str) -> Totals:
    total = Totals()
    for row, bought in purchases(context, context.hours_of_need, name):
        total.add(context, context.hours_of_need[row], bought)
    return total


def stored_totals(context: Context, name: str) -> Totals:
    """The same, of the study itself."""
    stored = context.result("procure")
    bought = ProcureFigures.of(stored.attrs).scenarios[name]
    left = set(context.overloaded_branches[np.isin(stored.branch, bought.unrelieved_branches)].tolist())
    return Totals(
        bought.peak_der_kw,
        float(np.nan_to_num(stored.gross_der_kw.sel(scenario=name)) @ context.case.per_year[context.hours_of_need])
        / 1e3,
        bought.der_cost,
        bought.hours_unrelieved,
        bought.hours_unsolved,
        left | ({VOLTAGE} if bought.unrelieved_pu else set()),
    )
