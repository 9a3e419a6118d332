"""Stage `procure`: Opt3 in every overloaded hour, for each scenario."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray
from models.dispatch import SolverFailure
from models.errors import counted, listing
from models.power_flow import power_flow
from models.procurement import Hour, Offer, Procurement, procure
from models.status import HourStatus
from tasks.catalog.schema import Scenario
from tasks.context import Context, Findings, unanswered
from tasks.cubes import (
    Arrays,
    Layout,
    Variable,
    block_hours,
    branch_coords,
    in_currency,
    label_coord,
    node_coords,
    outcome_variables,
    time_coords,
)
from tasks.ingest import Case
from tasks.references import find_bus

BY_HOUR = ("scenario", "time")
VARIABLES = {
    "p_der_kw": Variable((*BY_HOUR, "node"), "kW", "real power procured; negative is absorbed"),
    "q_der_kvar": Variable((*BY_HOUR, "node"), "kVAr", "reactive power procured; negative is absorbed"),
    "gross_der_kw": Variable(BY_HOUR, "kW", "real power procured at all nodes, injected or absorbed"),
    "p_cost": Variable(BY_HOUR, "$", "payment for real power, without the energy part"),
    "q_cost": Variable(BY_HOUR, "$", "payment for reactive power, without the energy part"),
    "root_voltage_pu": Variable(BY_HOUR, "p.u.", "voltage at the root with the DER in place"),
    "unrelieved_a": Variable(BY_HOUR, "A", "largest overload that is left"),
    "branch_unrelieved_a": Variable((*BY_HOUR, "branch"), "A", "overload that is left"),
    **outcome_variables(*BY_HOUR),
}


def scenario_offer(case: Case, name: str, scenario: Scenario) -> tuple[Offer, FloatArray]:
    """What DER can do at each node, and each bus's share of what is bought at its node."""
    feeder, buses = case.feeder, case.feeder.buses
    if isinstance(scenario.nodes, tuple):
        named = [find_bus(feeder, case.foreign, bus, f"scenarios.{name}.nodes") for bus in scenario.nodes]
        allowed = np.isin(buses.label, [bus for bus in named if bus is not None])
    else:
        allowed = buses.has_load if scenario.nodes == "loads" else np.ones(len(buses.label), bool)
    allowed = allowed & (buses.node > 0)  # DER at the root relieves nothing
    sites = np.bincount(buses.node[allowed], minlength=feeder.size)
    capacity = np.zeros((2, feeder.size))
    for kind, limit in enumerate((scenario.max_kw, scenario.max_kvar)):
        capacity[kind, sites > 0] = np.inf if limit is None else sites[sites > 0] * limit / 1e3
    offer = Offer(capacity, absorbs=scenario.real == "both", free_reactive=scenario.reactive == "free")
    return offer, allowed / np.maximum(sites[buses.node], 1)


def layout(context: Context) -> Layout:
    case, hours = context.case, context.hours_of_need
    coords = {"scenario": label_coord("scenario", list(context.settings.scenarios), "scenario")}
    coords |= time_coords(case.time[hours]) | node_coords(case.feeder)
    coords |= branch_coords(case.feeder, context.overloaded_branches)
    return Layout(
        coords,
        in_currency(VARIABLES, context.series.study.currency),
        block_hours(case.feeder.size, 2**12, 8, 64),
        hours,
    )


def overloaded_hours(context: Context, positions: np.ndarray) -> list[Hour]:
    """These hours of the study as Opt3 takes them, at the stored LMVs."""
    feeder = context.case.feeder
    stored = context.result("price")[["p_lmv", "q_lmv", "p_energy", "q_energy"]].sel(time=context.case.time[positions])
    root_price = np.array([stored.p_energy.to_numpy()[:, 0], stored.q_energy.to_numpy()[:, 0]]).T
    lmv = np.tile(root_price[:, :, None], feeder.size)
    lmv[:, 0, feeder.buses.node], lmv[:, 1, feeder.buses.node] = stored.p_lmv.to_numpy(), stored.q_lmv.to_numpy()
    demand = np.array(context.demand(positions))
    flows = power_flow(feeder, *demand)
    return [Hour(demand[:, :, h], flows.hour(h), root_price[h], lmv[h], context.mcc) for h in range(len(positions))]


def buy(context: Context, hour: Hour, offer: Offer) -> Procurement | None:
    """None if the hour has no prices, or the solver no answer."""
    try:
        return procure(context.engine.dispatch, hour, offer) if np.isfinite(hour.lmv).all() else None
    except SolverFailure:
        return None


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    case, hours = context.case, overloaded_hours(context, plan.hours[rows])
    watched = context.overloaded_branches
    block = Layout(plan.coords | {"time": plan.coords["time"][rows]}, VARIABLES).allocate()
    for s, (name, scenario) in enumerate(context.settings.scenarios.items()):
        offer, share = scenario_offer(case, name, scenario)
        for h, hour in enumerate(hours):
            if (bought := buy(context, hour, offer)) is None:
                block["status"][s, h] = HourStatus.SOLVER_FAILED
                continue
            block["p_der_kw"][s, h], block["q_der_kvar"][s, h] = 1e3 * share * bought.der[:, case.feeder.buses.node]
            block["gross_der_kw"][s, h] = 1e3 * np.abs(bought.der[0]).sum()
            block["p_cost"][s, h], block["q_cost"][s, h] = hour.payment(bought.der)
            block["root_voltage_pu"][s, h] = np.sqrt(bought.flows.v[0, 0])
            block["unrelieved_a"][s, h] = bought.unrelieved_a.max()
            block["branch_unrelieved_a"][s, h] = bought.unrelieved_a[watched]
            block["status"][s, h], block["solved_by"][s, h] = bought.status, bought.solved_by
    for name, values in block.items():
        out[name][:, rows] = values


def describe(context: Context, procurement: xr.Dataset) -> Findings:
    found = Findings({"scenarios": {}})
    small = procurement.drop_dims("node").load()
    for name, scenario in context.settings.scenarios.items():
        one = small.sel(scenario=name)
        left = one.branch.to_numpy()[(one.branch_unrelieved_a.to_numpy() > 0).any(axis=0)].tolist()
        figures = found.figures["scenarios"][name] = {
            "peak_der_kw": float(np.nan_to_num(one.gross_der_kw).max(initial=0.0)),
            "der_cost": float(np.nansum(one.p_cost + one.q_cost)) / context.case.years,
            "hours_unsolved": unanswered(one.status),
            "hours_unrelieved": int((one.unrelieved_a > 0).sum()),
            "unrelieved_a": float(np.nan_to_num(one.unrelieved_a).max(initial=0.0)),
            "unrelieved_branches": left,
        }
        if left:
            exporting = scenario.real == "inject" and _exports(context, one.time[one.unrelieved_a > 0])
            found.warnings.append(
                f"In scenario {name}, DER leaves {listing(left)} overloaded in "
                f"{counted(figures['hours_unrelieved'], 'hour')}, by up to {figures['unrelieved_a']:.3g} A. "
                + (
                    "Reverse flow needs DER that absorbs: set `real: both`."
                    if exporting
                    else "Allow more nodes or larger DER."
                )
            )
        found.note_hours(
            one.status, HourStatus.SOLVER_FAILED, f"scenario {name} has no procurement. Try another engine"
        )
    return found


def _exports(context: Context, time: xr.DataArray) -> bool:
    positions = context.case.time.get_indexer(time.to_numpy())
    return bool(power_flow(context.case.feeder, *context.demand(positions[:256])).exporting.any())
