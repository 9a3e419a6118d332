"""Stage `procure`: Opt3 in every hour of need, for each scenario."""

import numpy as np
import xarray as xr

from models.balanced.power_flow import power_flow
from models.balanced.procurement import Hour, Procurement, procure
from models.errors import counted, listing
from models.network.interface import Offer
from models.solvers.failure import SolverFailure
from models.status import HourStatus
from tasks.study.context import Context, Findings, unanswered
from tasks.study.cubes import (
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
from tasks.study.offers import scenario_offer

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
VOLTAGE = {"unrelieved_pu": Variable(BY_HOUR, "p.u.", "largest voltage violation that is left")}


def layout(context: Context) -> Layout:
    case, hours = context.case, context.hours_of_need
    coords = {"scenario": label_coord("scenario", list(context.settings.scenarios), "scenario")}
    coords |= time_coords(case.time[hours]) | node_coords(case.feeder)
    coords |= branch_coords(case.feeder, context.overloaded_branches)
    return Layout(
        coords,
        in_currency(
            VARIABLES if context.settings.voltage_cost is None else VARIABLES | VOLTAGE, context.series.study.currency
        ),
        block_hours(case.feeder.size, 2**12, 8, 64),
        hours,
    )


def stored_hours(context: Context, positions: np.ndarray) -> list[Hour]:
    """These hours of one season as Opt3 takes them, at the stored LMVs."""
    feeder = context.case.feeder
    stored = context.result("price")[["p_lmv", "q_lmv", "p_energy", "q_energy"]].sel(time=context.case.time[positions])
    root_price = np.array([stored.p_energy.to_numpy()[:, 0], stored.q_energy.to_numpy()[:, 0]]).T
    lmv = np.tile(root_price[:, :, None], feeder.size)
    lmv[:, 0, feeder.buses.node], lmv[:, 1, feeder.buses.node] = stored.p_lmv.to_numpy(), stored.q_lmv.to_numpy()
    demand = np.array(context.demand(positions))
    flows = power_flow(feeder, *demand)
    return [
        Hour(demand[:, :, h], flows.hour(h), root_price[h], lmv[h], context.penalties) for h in range(len(positions))
    ]


def buy(context: Context, hour: Hour, offer: Offer) -> Procurement | None:
    """None if the hour has no prices, or the solver no answer."""
    try:
        return procure(context.engine.dispatch, hour, offer) if np.isfinite(hour.lmv).all() else None
    except SolverFailure:
        return None


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    block = plan.of_block(rows).allocate()
    for season, own in context.by_season(plan.hours[rows]):
        hours, node = stored_hours(season, plan.hours[rows][own]), season.case.feeder.buses.node
        for s, (name, scenario) in enumerate(context.settings.scenarios.items()):
            offer, share = scenario_offer(season.case, name, scenario)
            for h, hour in zip(own, hours, strict=True):
                if (bought := buy(season, hour, offer)) is None:
                    block["status"][s, h] = HourStatus.SOLVER_FAILED
                    continue
                block["p_der_kw"][s, h], block["q_der_kvar"][s, h] = 1e3 * share * bought.der[:, node]
                block["gross_der_kw"][s, h] = 1e3 * np.abs(bought.der[0]).sum()
                block["p_cost"][s, h], block["q_cost"][s, h] = hour.payment(bought.der)
                block["root_voltage_pu"][s, h] = np.sqrt(bought.flows.v[0, 0])
                block["unrelieved_a"][s, h] = bought.unrelieved_a.max(initial=0.0)
                block["branch_unrelieved_a"][s, h] = bought.unrelieved_a[context.overloaded_branches]
                block["status"][s, h], block["solved_by"][s, h] = bought.status, bought.solved_by
                if "unrelieved_pu" in block:
                    block["unrelieved_pu"][s, h] = bought.unrelieved_pu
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
        if "unrelieved_pu" in one and (hours := int((one.unrelieved_pu > 0).sum())):
            figures["hours_unrelieved"] = int(((one.unrelieved_a > 0) | (one.unrelieved_pu > 0)).sum())
            figures["unrelieved_pu"] = float(one.unrelieved_pu.max())
            found.warnings.append(
                f"In scenario {name}, DER leaves a voltage outside its limits in {counted(hours, 'hour')}, by up to "
                f"{figures['unrelieved_pu']:.2g} p.u. Allow more nodes or larger DER, or for overvoltage `real: both`."
            )
        found.note_hours(
            one.status, HourStatus.SOLVER_FAILED, f"scenario {name} has no procurement. Try another engine"
        )
    return found


def _exports(context: Context, time: xr.DataArray) -> bool:
    positions = context.case.time.get_indexer(time.to_numpy())
    return any(flows.exporting.any() for flows, _ in context.flows(positions[:256]))
