"""Stage `procure`: Opt3 in every hour of need, for each scenario."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.errors import counted, listing
from models.network.interface import PricedHours, Purchase
from models.optimisation.procurement import procure
from models.status import HourStatus
from tasks.stages.cautions import cliffs
from tasks.stages.limits import limits_of
from tasks.study.context import Context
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
from tasks.study.figures import Bought, ProcureFigures
from tasks.study.offers import scenario_offer
from tasks.study.outcomes import status_warnings, unanswered
from tasks.study.phases import by_member, phase_coords, stored_form, with_phases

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
BY_PHASE = ("p_der_kw", "q_der_kvar")


def layout(context: Context) -> Layout:
    network, hours = context.network, context.hours_of_need
    coords = {"scenario": label_coord("scenario", list(context.settings.scenarios), "scenario")}
    coords |= time_coords(context.case.time[hours]) | node_coords(network)
    coords |= branch_coords(network, context.overloaded_branches) | phase_coords(network.sites)
    variables = VARIABLES if context.voltage_cost is None else VARIABLES | VOLTAGE
    return Layout(
        coords,
        in_currency(with_phases(network.sites, variables, *BY_PHASE), context.series.study.currency),
        block_hours(network.size, 2**14, 32, 64),
        hours,
    )


def stored_prices(context: Context, hours: IntArray) -> PricedHours:
    """Return these hours as Opt3 takes them, at the stored LMVs."""
    stored = context.result("price").sel(time=context.case.time[hours])
    root_price = np.array([stored[name].isel(node=0).to_numpy() for name in ("p_energy", "q_energy")])
    lmv = np.array([by_member(context.network.sites, stored, name) for name in ("p_lmv", "q_lmv")])
    return PricedHours(hours, root_price, lmv, context.penalties)


def stored_der(context: Context, bought: xr.Dataset) -> FloatArray:
    """Return one scenario's DER, in MW and MVAr by ([real, reactive], site, ...)."""
    return np.array([by_member(context.network.sites, bought, name) for name in BY_PHASE]) / 1e3


def purchases(context: Context, priced: PricedHours, scenario: str) -> list[Purchase | None]:
    """Return Opt3 for some hours of one season. The paper's own program would cure what is out of scope too."""
    offer = scenario_offer(context.case, scenario, settings := context.settings.scenarios[scenario])
    if settings.nodes == "all" and settings.max_kw is None and settings.limits is None:  # all that are in scope
        offer = offer._replace(capacity=np.where(context.scope.buses, offer.capacity, 0.0))
    return procure(context.engine, limits_of(context), priced, offer, exact=context.scope.is_whole)


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    block = plan.of_block(rows).allocate()
    for part, at in context.by_variant(plan.hours[rows]):
        priced = stored_prices(part, plan.hours[rows][at])
        for s, name in enumerate(context.settings.scenarios):
            for h, bought in zip(at, purchases(part, priced, name), strict=True):
                values = {"status": HourStatus.SOLVER_FAILED} if bought is None else _of_hour(context, bought)
                for variable in values.keys() & block.keys():
                    block[variable][s, h] = values[variable]
    for name, array in block.items():
        out[name][:, rows] = array


def _of_hour(context: Context, bought: Purchase) -> Arrays:
    sites, left_a = context.network.sites, context.network.conductors.worst(bought.unrelieved_a)
    return {
        **stored_form(sites, "p_der_kw", 1e3 * bought.der[0], sites.total),
        **stored_form(sites, "q_der_kvar", 1e3 * bought.der[1], sites.total),
        "gross_der_kw": 1e3 * np.abs(bought.der[0]).sum(),
        "p_cost": bought.payment[0],
        "q_cost": bought.payment[1],
        "root_voltage_pu": bought.root_voltage_pu,
        "unrelieved_a": left_a.max(initial=0.0),
        "branch_unrelieved_a": left_a[context.overloaded_branches],
        "unrelieved_pu": bought.unrelieved_pu,
        "status": bought.status,
        "solved_by": bought.solved_by,
    }


def describe(context: Context, procurement: xr.Dataset) -> ProcureFigures:
    small, scenarios, warnings = procurement.drop_dims("node").load(), dict[str, Bought](), []
    for name, scenario in context.settings.scenarios.items():
        hourly = small.sel(scenario=name)
        left = hourly.branch.to_numpy()[(hourly.branch_unrelieved_a.to_numpy() > 0).any(axis=0)].tolist()
        payment = np.nan_to_num(hourly.p_cost + hourly.q_cost) * context.case.per_year[context.hours_of_need]
        bought = Bought(
            peak_der_kw=float(np.nan_to_num(hourly.gross_der_kw).max(initial=0.0)),
            der_cost=float(payment.sum()),
            hours_unsolved=unanswered(hourly.status),
            hours_unrelieved=int((hourly.unrelieved_a > 0).sum()),
            unrelieved_a=float(np.nan_to_num(hourly.unrelieved_a).max(initial=0.0)),
            unrelieved_branches=left,
        )
        if left:
            exporting = scenario.real == "inject" and _exports(context, hourly.time[hourly.unrelieved_a > 0])
            warnings.append(
                f"In scenario {name}, DER leaves {listing(map(context.titled, left))} overloaded in "
                f"{counted(bought.hours_unrelieved, 'hour')}, by up to {bought.unrelieved_a:.3g} A. "
                + (
                    "Reverse flow needs DER that absorbs: set `real: both`."
                    if exporting
                    else "Allow more nodes or larger DER."
                )
            )
        if "unrelieved_pu" in hourly and (hours := int((hourly.unrelieved_pu > 0).sum())):
            either, worst_pu = (
                int(((hourly.unrelieved_a > 0) | (hourly.unrelieved_pu > 0)).sum()),
                float(hourly.unrelieved_pu.max()),
            )
            bought = bought.model_copy(update={"hours_unrelieved": either, "unrelieved_pu": worst_pu})
            warnings.append(
                f"In scenario {name}, DER leaves a voltage outside its limits in {counted(hours, 'hour')}, by up to "
                f"{worst_pu:.2g} p.u. Allow more nodes or larger DER, or for overvoltage `real: both`."
            )
        failed = {HourStatus.SOLVER_FAILED: f"scenario {name} has no procurement. Try another engine"}
        warnings += status_warnings(hourly.status, failed)
        warnings += cliffs(context, payment) if not scenarios else []
        scenarios[name] = bought
    return ProcureFigures(scenarios=scenarios, warnings=warnings)


def _exports(context: Context, time: xr.DataArray) -> bool:
    positions = context.case.time.get_indexer(time.to_numpy())
    return any((point.extremes.exporting > 0).any() for point, _ in context.points(positions[:256]))
