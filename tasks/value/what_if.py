"""The paper's three steps for a changed feeder, keeping only their totals."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from models.power_flow import power_flow
from models.procurement import Hour
from tasks import mcc, scan
from tasks.context import Context
from tasks.ingest import Case
from tasks.price import root_price
from tasks.procure import buy, scenario_offer


@dataclass
class Totals:
    """Of one scenario, for a year."""

    peak_kw: float = 0.0
    mwh: float = 0.0
    cost: float = 0.0
    hours_unrelieved: int = 0
    hours_unsolved: int = 0
    left: set[int] = field(default_factory=set)  # the branches that stay overloaded


class _Discard:
    def __setitem__(self, rows: Any, values: Any) -> None:
        """The overload of every branch in every hour is too large to keep, and no total needs it."""


def rescanned(context: Context, case: Case) -> Context:
    """A context for this case, with its own scan and MCC."""
    results: dict[str, xr.Dataset] = {}
    changed = Context(case, context.settings, context.series, results.__getitem__)
    for name, stage in (("scan", scan), ("mcc", mcc)):
        plan = stage.layout(changed)
        kept = replace(plan, variables={key: one for key, one in plan.variables.items() if key != "overload_a"})
        arrays = kept.allocate()
        stage.fill(changed, plan, {**arrays, "overload_a": _Discard()}, slice(None))
        results[name] = kept.dataset(arrays)
    return changed


def der_totals(context: Context, scenarios: list[str]) -> dict[str, Totals]:
    """Opt2 and Opt3 in every hour of need."""
    totals: dict[str, Totals] = defaultdict(Totals)
    hours, years = context.hours_of_need, context.case.years
    for part, rows in context.in_blocks(hours):
        demand, price = np.array(part.demand(hours[rows])), root_price(part, hours[rows])
        flows, lmv = (
            power_flow(part.case.feeder, *demand),
            part.engine.prices(demand[0], demand[1], price, part.mcc).lmv,
        )
        for name in scenarios:
            total, (offer, _) = totals[name], scenario_offer(part.case, name, context.settings.scenarios[name])
            for h in range(len(rows)):
                hour = Hour(demand[..., h], flows.hour(h), price[:, h], lmv[..., h], part.mcc)
                if (bought := buy(part, hour, offer)) is None:
                    total.hours_unsolved += 1
                    continue
                mw = float(np.abs(bought.der[0]).sum())
                total.peak_kw, total.mwh = max(total.peak_kw, 1e3 * mw), total.mwh + mw / years
                total.cost += float(hour.payment(bought.der).sum()) / years
                total.hours_unrelieved += bool(bought.unrelieved_a.any())
                total.left |= set(np.flatnonzero(bought.unrelieved_a).tolist())
    return {name: totals[name] for name in scenarios}


def stored_totals(context: Context) -> dict[str, Totals]:
    """The same, of the study itself."""
    stored, watched = context.result("procure"), context.overloaded_branches
    return {
        name: Totals(
            figures["peak_der_kw"],
            float(stored.gross_der_kw.sel(scenario=name).sum()) / 1e3 / context.case.years,
            figures["der_cost"],
            figures["hours_unrelieved"],
            figures["hours_unsolved"],
            set(watched[np.isin(stored.branch, figures["unrelieved_branches"])].tolist()),
        )
        for name, figures in stored.attrs["scenarios"].items()
    }
