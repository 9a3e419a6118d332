"""The tables of the plan, from `decision.zarr`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from models.arrays import FloatArray
from models.errors import listing
from tasks.report.names import branch_titles, node_names, node_titles
from tasks.report.tables import Row, Rows, Tables, grouped
from tasks.stages.decide.cases import by_case
from tasks.stages.decide.cube import Outcome
from tasks.stages.decide.options import own_bids
from tasks.study.context import Context
from tasks.study.decisions import DecideFigures, Finding

OUTCOMES = {
    Outcome.NO_NEED: "No need",
    Outcome.CLEARED: "DER clears the need",
    Outcome.NO_DER_COSTS: "DER could clear the need",
    Outcome.DER_FALLS_SHORT: "DER falls short",
    Outcome.NEEDS_COST: "Needs a project cost",
    Outcome.UPGRADE_TOO_SMALL: "The upgrade is too small",
    Outcome.INCOMPLETE: "Not solved",
    Outcome.NOT_REACHED: "The wires carry it",
}
WAYS_TO_ORDER = {
    "in_time": "Wires in time for the earliest need",
    "fixed": "The best date that can be set today, with DER until then",
    "wait": "Order nothing until the case is known",
    "best": "Order each part now or later, whichever is cheaper",
}
FINDINGS = {
    Finding.NO_NEED: "No need",
    Finding.DER_IS_CHEAPER: "DER is cheaper",
    Finding.WIRES_ARE_CHEAPER: "The wires win",
    Finding.UNDECIDED: "Undecided",
    Finding.NO_DER_COSTS: "No DER costs",
    Finding.NEEDS_COST: "Needs a project cost",
    Finding.INCOMPLETE: "Not solved",
}
ESTIMATED = "An estimate, from the worst days and average ones"
NAMED = 3  # parts or nodes in one cell


def decision_tables(context: Context) -> Tables:
    """Return the plan and its cash flow in every growth case, and its details in the main one."""
    stored, cases = context.result("decide").compute(), context.settings.cases
    cubes = {case: by_case(stored).sel(case=case) for case in cases} if "case" in stored else {None: stored}
    tables: Tables = {"plans": _ways_to_order(stored) if "plan_cost" in stored else []}
    for scenario in context.settings.scenarios:
        for number, (case, cube) in enumerate(cubes.items()):
            plan = _StoredPlan(context, cube.sel(scenario=scenario))
            for name, rows in (plan.tables() | (plan.details() if number == 0 else {})).items():
                tables.setdefault(name, []).extend({"scenario": scenario, "case": case} | row for row in rows)
    return tables


def case_rows(context: Context, figures: DecideFigures) -> Rows:
    return [
        {"scenario": scenario, "case": case, "probability": context.settings.cases[case]}
        | decisions[scenario].model_dump(exclude={"built"})
        for scenario in context.settings.scenarios
        for case, decisions in figures.cases.items()
    ]


def _ways_to_order(stored: xr.Dataset) -> Rows:
    cost, year, is_possible = stored.plan_cost.values, stored.plan_in_service.values, stored.probability.values > 0
    rows = []
    for s, p in np.argwhere(np.isfinite(cost)).tolist():
        dates = [str(date or "not within the horizon") for date in year[s, p, is_possible]]
        by_cases = listing(map("{} in {}".format, dates, stored.case.values[is_possible]))
        key, in_service = stored.plan.values[p], dates[0] if len(set(dates)) == 1 else by_cases
        row = {"scenario": stored.scenario.values[s], "key": key, "plan": WAYS_TO_ORDER[key]}
        rows.append(row | {"in_service": in_service, "cost": cost[s, p]})
    return rows


def sensitivity_tables(context: Context) -> Tables:
    """Return a row for each input as given and moved. One that is moved says where the verdict turns that way."""
    stored = context.result("sensitivity").compute()
    steps = stored.drop_dims("direction").to_dataframe(["scenario", "input", "step"]).reset_index().to_dict("records")
    turns = stored.drop_dims("step").to_dataframe(["scenario", "input", "direction"]).to_dict("index")
    for row in steps:
        row["finding"] = FINDINGS[row["finding"]]
        if turn := turns.get((row["scenario"], row["input"], row["step"])):
            side, at = "Below" if row["step"] == "down" else "Above", turn["turns_at"]
            holds = f"It holds {row['step']} to {turn['searched_to']:.0%}"
            row |= {
                "turns_at": at,
                "turning": holds if np.isnan(at) else f"{side} {at:.1%}: {FINDINGS[turn['turns_to']]}",
            }
    return {"sensitivity": steps}


class _StoredPlan:
    """One scenario in one growth case. `stored` lacks the variables of parts, resources or bids if there are none."""

    def __init__(self, context: Context, cube: xr.Dataset) -> None:
        self.stored: dict[Any, Any] = {name: array.to_numpy() for name, array in cube.variables.items()}
        self.buses, self.years = context.network.buses, self.stored["year"].tolist()
        self.titles = branch_titles(context.network.branches)
        self.resources = list(context.settings.resources.items()) if "bought_kw" in cube else []
        self.bids = own_bids(context.case, context.settings) if "signed_kw" in cube else []
        self.parts, self.der = list(self._parts()), [*self._purchases(), *self._contracts()]

    def tables(self) -> Tables:
        return {"plan": self.parts + self.der, "cash_flow": list(self._cash_flow())}

    def details(self) -> Tables:
        return {
            "project": [self._project(self.parts)] if self.parts else [],
            "actions": [*self._der_actions(), *self._wires_actions()] if self.resources or self.bids else [],
            "deferral": list(self._deferral()),
            "chosen": list(self._chosen()),
            "alone": list(self._alone()),
            "bids": list(self._bids()),
        }

    def _node(self, bus: int) -> Row:
        return {"node": self.buses.label[bus], "node_name": node_names(self.buses)[bus]}

    def _places(self, kw: FloatArray) -> str:
        """Name the buses that hold most of these kW."""
        buses, titles = np.argsort(-kw, kind="stable")[: np.count_nonzero(kw)], node_titles(self.buses)
        return listing((titles[bus] + f": {kw[bus]:,.0f} kW" * (len(buses) > 1) for bus in buses), NAMED)

    def _parts(self) -> Iterator[Row]:
        stored = self.stored
        for k in () if Outcome.INCOMPLETE in stored["outcome"] else np.flatnonzero(stored.get("need_year", ())):
            wires, year = int(stored["wires_year"][k]), int(stored["in_service_year"][k])
            yield {
                "item": stored["part"][k],
                "kind": "wires",
                "need_year": int(stored["need_year"][k]),
                "wires_year": wires or None,
                "order_by_year": year - int(stored["lead_years"][k]) if year else None,
                "in_service_year": year or None,
                "years_deferred": (year or self.years[-1] + 1) - wires if wires else 0,
                "capital": stored["part_capital"][k],
                "present_cost": stored["part_present_cost"][k],
            }

    def _purchases(self) -> Iterator[Row]:
        if self.resources:
            kw, kwh, capital, cost = (self.stored[f"bought_{key}"] for key in ("kw", "kwh", "capital", "present_cost"))
            for at in map(tuple, np.argwhere((kw > 0) | (kwh > 0) | (cost > 0))):
                name, resource = self.resources[at[1]]
                row = {"item": name, "kind": resource.kind, "in_service_year": self.years[at[0]], **self._node(at[2])}
                row |= {"kw": kw[at], "kwh": kwh[at] or None}
                yield row | {"capital": capital[at] or None, "present_cost": cost[at]}

    def _contracts(self) -> Iterator[Row]:
        for t, k in np.argwhere(self.stored["signed_kw"] > 0) if self.bids else ():
            bid, bus = self.bids[k]
            row = {"item": bid.name, "kind": "bid", "in_service_year": self.years[t], **self._node(bus)}
            yield row | {"kw": self.stored["signed_kw"][t, k], "present_cost": self.stored["signed_present_cost"][t, k]}

    def _cash_flow(self) -> Iterator[Row]:
        """Yield each year's payments under both plans, and then what is owed after the horizon."""
        for k, payer in enumerate(self.stored.get("payer", ())):
            payments, owed = self.stored["cash_flow"][:, k], self.stored["owed_after"][k]
            if np.isfinite(payments).all() and payments.any():
                for year, paid, factor in zip(self.years, payments, self.stored["discount_factor"], strict=True):
                    row = dict(zip(("wires", "der_capital", "der_running"), paid, strict=True), payer=payer, year=year)
                    yield row | {"total": paid.sum(), "discount_factor": factor, "present_value": factor * paid.sum()}
                if owed:
                    yield {"payer": payer, "year": f"After {self.years[-1]}", "present_value": owed}

    def _project(self, parts: Rows) -> Row:
        dearest = sorted(parts, key=lambda part: -part["capital"])
        return {
            "project": listing((self.titles.get(part["item"], part["item"]) for part in dearest), NAMED),
            "project_cost": sum(part["capital"] for part in parts),
            "wires_year": min(filter(None, (part["wires_year"] for part in parts)), default=None),
        }

    def _wires_actions(self) -> Iterator[Row]:
        """Yield a line of the timeline for the parts that share their dates."""
        for (need, order, built), parts in grouped(self.parts, "need_year", "order_by_year", "in_service_year").items():
            when = f"In {built}" + f"; order by {order}" * (order != built) if built else f"Not by {self.years[-1]}"
            if years := max(part["years_deferred"] for part in parts):
                when += f", put off from {(built or self.years[-1] + 1) - years}"
            marks = {year: "wait" for year in self.years if year >= need} | {order: "order"}
            marks |= {year: "built" for year in self.years if built and year >= built}
            row = {"what": "Build" if built else "Put off", "where": self._project(parts)["project"], "when": when}
            yield row | _costs(parts) | {"timeline": [marks.get(year) for year in self.years]}

    def _der_actions(self) -> Iterator[Row]:
        """Yield a line of the timeline for each resource and bid that the plan takes, with the kW held in each year."""
        held = {(name, str(spec.kind)): self.stored["size_kw"][:, r] for r, (name, spec) in enumerate(self.resources)}
        for k, (bid, bus) in enumerate(self.bids):
            held[bid.name, "bid"] = np.outer(self.stored["accepted_kw"][:, k], np.arange(len(self.buses.label)) == bus)
        for (name, kind), rows in grouped(self.der, "item", "kind").items():
            kw, costs = np.nan_to_num(held[name, kind]), _costs(rows)
            verb = "Sign the bid" if kind == "bid" else "Buy" if costs["capital"] else "Contract"
            kwh = sum(row.get("kwh") or 0.0 for row in rows) if costs["capital"] else 0.0
            yield costs | {
                "what": f"{verb} {name}, up to {kw.sum(axis=1).max():,.0f} kW" + f" and {kwh:,.0f} kWh" * bool(kwh),
                "where": self._places(kw[kw.sum(axis=1).argmax()]),
                "when": f"From {min(row['in_service_year'] for row in rows)}",
                "timeline": [total or None for total in kw.sum(axis=1).tolist()],
            }

    def _deferral(self) -> Iterator[Row]:
        stored = self.stored
        for t, year in enumerate(self.years):
            built = stored["part"][stored["built"][t] > 0] if "built" in stored else ()
            row = {key: stored[key][t] for key in ("firm_kw", "deferral_value", "real_der_cost", "net_benefit")}
            row |= {"year": year, "built": ", ".join(self.titles.get(part, part) for part in built) or None}
            yield row | {"built_cost": stored["built_cost"][t] or None, "outcome": OUTCOMES[stored["outcome"][t]]}

    def _chosen(self) -> Iterator[Row]:
        if "size_kw" in self.stored:
            kw, kwh = np.nan_to_num([self.stored["size_kw"], self.stored["size_kwh"]])
            for t, r in np.argwhere(kw.any(axis=2)):
                row = {"year": self.years[t], "resource": self.stored["resource"][r], "nodes": self._places(kw[t, r])}
                yield row | {"kw": kw[t, r].sum(), "kwh": kwh[t, r].sum() or None}

    def _alone(self) -> Iterator[Row]:
        for r, name in enumerate(self.stored.get("resource", ())):
            kw, kwh, cost, estimated = (self.stored[f"alone_{key}"][r] for key in ("kw", "kwh", "cost", "estimated"))
            note = "No size of it clears the need alone" if np.isnan(kw) else ESTIMATED if estimated else None
            row = {"resource": name, "kw": kw, "kwh": kwh or None, "cost": cost, "per_kw_year": cost / kw}
            yield row | {"break_even": self.stored["break_even"][r], "note": note}

    def _bids(self) -> Iterator[Row]:
        """Yield a row for each year in which a bid is under contract, or one with no year if it never is."""
        for k, (bid, bus) in enumerate(self.bids):
            kw, payment = self.stored["accepted_kw"][:, k], self.stored["bid_payment"][:, k]
            offer = bid.model_dump(include={"name", "phase", "resource", "kw", "per_kw_year", "per_mwh"})
            for t in np.flatnonzero(kw > 0).tolist() or [0]:
                row = {"year": self.years[t] if kw[t] > 0 else None, "accepted_kw": kw[t], "payment": payment[t]}
                yield offer | self._node(bus) | row | {"value": self.stored["bid_value"][k]}


def _costs(rows: Rows) -> Row:
    return {key: sum(row.get(key) or 0.0 for row in rows) or None for key in ("capital", "present_cost")}
