"""A portfolio of sized resources in the exact power flow, and the LMVs once it is in place."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d

from models.arrays import FloatArray, IntArray
from models.errors import counted, listing
from models.network.interface import CURRENT_TOLERANCE_A
from models.optimisation.dispatch import injections
from models.optimisation.need import YearNeed
from models.optimisation.portfolio import least_overload
from models.optimisation.problem import DerUnit, Option, YearlyPrice
from models.resources.kinds import FixedProfile
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.catalog.valuation import Member
from tasks.inputs.references import find_bus
from tasks.stages.limits import limits_of, need_of
from tasks.stages.price import root_price
from tasks.stages.value.grid_prices import priced_hours, site_prices
from tasks.stages.value.resources import profile_notes, resource_model, standby, window
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord, time_coords
from tasks.study.figures import PortfolioOutcome, ValueFigures

CLEARED_A, CLEARED_PU = 2 * CURRENT_TOLERANCE_A, 2e-6
VARIABLES = {
    "member_p_kw": Variable(("member", "study_time"), "kW", "real power of the member; negative is drawn"),
    "member_q_kvar": Variable(("member", "study_time"), "kVAr", "reactive power of the member"),
    "ex_ante_payment": Variable(("member",), "$/year", "payment at the LMVs without the portfolio"),
    "ex_post_payment": Variable(("member",), "$/year", "payment at the LMVs with the portfolio in place"),
    "left_overload_a": Variable(("study_time",), "A", "largest overload with the portfolio in place"),
    "left_violation_pu": Variable(("study_time",), "p.u.", "largest voltage violation that it leaves uncured or adds"),
    "left_branch": Variable(("study_time",), "1", "position in scan.zarr of the most overloaded branch", "int32"),
    "ex_post_p_lmv": Variable(("time", "node"), "$/MWh", "LMV of real power with the portfolio in place"),
    "ex_post_q_lmv": Variable(("time", "node"), "$/MVArh", "LMV of reactive power with the portfolio in place"),
}


def members(case: Case, settings: Settings) -> list[tuple[Member, int]]:
    """Return the members on this feeder, each with the position of its bus."""
    buses = [find_bus(case.network, case.foreign, member.node, "portfolio") for member in settings.portfolio]
    return [
        (member, int(np.searchsorted(case.network.buses.label, bus)))
        for member, bus in zip(settings.portfolio, buses, strict=True)
        if bus is not None
    ]


def _units(context: Context, placed: list[tuple[Member, int]]) -> list[DerUnit]:
    """A fixed profile is not called on, so it takes its part of the load first."""
    specs, units, left = context.settings.resources, [], dict[tuple[int, str | None], FloatArray]()
    anywhere, hours = np.full(len(context.network.buses.label), np.inf), np.arange(len(context.case.time))
    for member, bus in placed:
        model, _ = resource_model(context.series, member.resource, specs[member.resource])
        share = specs[member.resource].load_share
        if share is not None and isinstance(model, FixedProfile):
            load, mw = context.case.bus_loads(np.array([bus]), hours)[0], member.kw / 1e3
            rooms = [left.setdefault((bus, None), load), left.setdefault((bus, member.resource), share * load)]
            model = FixedProfile(np.minimum(mw * model.profile, np.minimum(*rooms) * (1 - 1e-9)) / mw, model.q_per_p)
            for room in rooms:
                room -= mw * model.profile
        option = Option(member.resource, model, YearlyPrice(), anywhere, load_share=share, family=member.resource)
        units.append(DerUnit(option, np.array([bus]), bus, np.ones(1)))
    return units


def coords(context: Context) -> dict[str, xr.Variable] | None:
    if not (placed := members(context.case, context.settings)):
        return None
    return time_coords(context.case.time, "study_time") | {
        "member": label_coord("member", np.arange(1, len(placed) + 1), "member of the portfolio"),
        "member_resource": label_coord("member", [member.resource for member, _ in placed], "its resource"),
        "member_node": label_coord("member", context.network.buses.label[[bus for _, bus in placed]], "its node"),
    }


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    return [partial(_fill, context)]


def _left(need: YearNeed, units: list[DerUnit], output: FloatArray) -> tuple[FloatArray, FloatArray, IntArray]:
    """Return by hour of the study the largest overload, the largest violation, and the most overloaded branch."""
    limits, hours = need.limits, np.arange(output.shape[2])
    amps, volts, branch = np.zeros(len(hours)), np.zeros(len(hours)), np.zeros(len(hours), np.int64)
    for replay in limits.replay(hours, lambda rows: injections(need, units, output[..., rows], need.profiles[:, rows])):
        passed = replay.violations(np.empty(0, bool))
        passed = passed._replace(mw=passed.mw / limits.mw_per_unit[passed.limit], column=replay.rows[passed.column])
        currents = passed.only((passed.limit < limits.conductors) & (passed.mw > CLEARED_A))
        voltages = passed.only((passed.limit >= limits.conductors) & (passed.mw > CLEARED_PU))
        currents = currents.worst_by(currents.column)
        amps[currents.column], branch[currents.column] = currents.mw, limits.network.conductors.owner[currents.limit]
        np.maximum.at(volts, voltages.column, voltages.mw)
        amps[replay.rows[replay.failed]] = volts[replay.rows[replay.failed]] = np.nan
    return amps, volts, branch


def _short_of_load(context: Context, placed: list[tuple[Member, int]]) -> list[str]:
    notes, hours = [], context.hours_of_need
    for member, bus in placed if len(hours) else ():
        share = context.settings.resources[member.resource].load_share
        if share and (kw := 1e3 * share * context.case.bus_loads(np.array([bus]), hours).max()) < member.kw:
            notes.append(
                f"portfolio: {member.resource} at node {member.node} has at most {kw:,.0f} kW of load to shed in the "
                f"hours of need, and not {member.kw:,g}."
            )
    return notes


def _dispatch(context: Context, need: YearNeed, units: list[DerUnit], mw: FloatArray) -> FloatArray:
    """Return MW by (member, [real, reactive], hour). Resources are called on within a day or so of any violation."""
    output = np.array(
        [size * unit.option.resource.left_alone(len(need.per_year)) for unit, size in zip(units, mw, strict=True)]
    )
    amps, volts, _ = _left(need, units, output)
    reach = int(max(24, *(2 * context.settings.resources[unit.option.name].usual_hours for unit in units)))
    if len(hours := np.flatnonzero(maximum_filter1d((amps + volts != 0).astype(int), 2 * reach + 1))):
        calendar = window(context, hours, free=False)._replace(standby=standby(context))
        output[..., hours] = least_overload(replace(need, calendar=calendar), units, mw)
    return output


def _fill(context: Context, out: Arrays) -> None:
    case, placed, hours = context.case, members(context.case, context.settings), context.hours_of_need
    need = need_of(context, limits_of(context), window(context, hours))
    units = _units(context, placed)
    output = _dispatch(context, need, units, np.array([member.kw / 1e3 for member, _ in placed]))
    out["member_p_kw"][:], out["member_q_kvar"][:] = 1e3 * output.swapaxes(0, 1)
    out["left_overload_a"][:], out["left_violation_pu"][:], out["left_branch"][:] = _left(need, units, output)

    lmv, ex_post = np.zeros((2, len(case.network.buses.label), len(hours))), np.zeros((2, len(placed), len(hours)))
    connected = [(unit.buses, case.connection(unit.option.load_share is not None)) for unit in units]
    for part, rows in context.in_blocks(hours):
        der = injections(need, units, output[..., hours[rows]], need.profiles[:, hours[rows]])
        by_site = part.engine.prices(hours[rows], root_price(part, hours[rows]), part.penalties, der).lmv
        lmv[..., rows] = [case.network.sites.mean(power) for power in by_site]
        each = (connection.outlets(bus, hours[rows]) for bus, connection in connected)
        ex_post[..., rows] = np.hstack([outlets.by_bus(by_site[:, outlets.site]) for outlets in each])
    out["ex_post_p_lmv"][:], out["ex_post_q_lmv"][:] = lmv.swapaxes(1, 2)
    priced = priced_hours(context)
    stored = [each.outlets(bus, priced).by_bus(site_prices(context, context, bus)) for bus, each in connected]
    ex_ante = np.hstack(stored)[..., np.isin(priced, hours)]
    ex_post = np.nan_to_num(ex_post - root_price(context, hours)[:, None])
    for name, paid in (("ex_ante_payment", ex_ante), ("ex_post_payment", ex_post)):
        out[name][:] = (paid * output[..., hours].swapaxes(0, 1)).sum(axis=0) @ case.per_year[hours]


def describe(context: Context, value: xr.Dataset) -> ValueFigures:
    amps, volts = value.left_overload_a.to_numpy(), value.left_violation_pu.to_numpy()
    branches = context.network.branches.label[np.unique(value.left_branch.to_numpy()[amps > 0])].tolist()
    overload_a, violation_pu = float(np.nan_to_num(amps).max()), float(np.nan_to_num(volts).max())
    overloaded, violated, unsolved = (int(hours.sum()) for hours in (amps > 0, volts > 0, np.isnan(volts)))
    left = {
        f"{listing(branches, 3)} overloaded by up to {overload_a:.3g} A": overloaded,
        f"a voltage outside its limits by up to {violation_pu:.2g} p.u.": violated,
        "no solution to the power flow": unsolved,
    }
    faults = [f"{what} in {counted(hours, 'hour')}" for what, hours in left.items() if hours]
    outcome = PortfolioOutcome(
        clears=not (amps + volts != 0).any(),
        hours_overloaded=overloaded,
        hours_newly_overloaded=int((np.delete(amps, context.hours_of_need) > 0).sum()),
        overload_a=overload_a,
        branches=branches,
        hours_violated=violated,
        violation_pu=violation_pu,
        hours_unsolved=unsolved,
        ex_ante_payment=float(value.ex_ante_payment.sum()),
        ex_post_payment=float(value.ex_post_payment.sum()),
        verdict=f"The portfolio leaves {listing(faults)}." if faults else "The portfolio clears the need.",
    )
    placed = members(context.case, context.settings)
    notes = profile_notes(context, (member.resource for member, _ in placed)) + _short_of_load(context, placed)
    return ValueFigures(portfolio=outcome, warnings=notes)
