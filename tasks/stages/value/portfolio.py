"""A portfolio of sized resources in the exact power flow, and the LMVs once it is in place."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d

from models.arrays import FloatArray, IntArray
from models.errors import counted, listing
from models.network.connection import Connection
from models.network.interface import CURRENT_TOLERANCE_A
from models.resources.kinds import FixedProfile
from models.resources.portfolio import Excess, Sheddable, Sized, least_overload
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.catalog.valuation import Member
from tasks.inputs.references import find_bus
from tasks.stages.price import root_price
from tasks.stages.value.grid_prices import connected_prices
from tasks.stages.value.resources import resource_model, standby, window
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord, time_coords
from tasks.study.figures import PortfolioOutcome, ValueFigures

AMPS_PER_PU = 1e4  # weighs a voltage violation against an overload
CLEARED_A = 2 * CURRENT_TOLERANCE_A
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
    """Those on this feeder, each with the position of its bus."""
    buses = [find_bus(case.network, case.foreign, member.node, "portfolio") for member in settings.portfolio]
    return [
        (member, int(np.searchsorted(case.network.buses.label, bus)))
        for member, bus in zip(settings.portfolio, buses, strict=True)
        if bus is not None
    ]


class _Places(NamedTuple):
    """By member."""

    buses: IntArray
    connections: list[Connection]

    @classmethod
    def of(cls, context: Context, found: list[tuple[Member, int]]) -> "_Places":
        sheds = (context.settings.resources[member.resource].load_share is not None for member, _ in found)
        return cls(np.array([bus for _, bus in found]), list(map(context.case.connection, sheds)))

    def at_sites(self, output: FloatArray, hours: IntArray) -> FloatArray:
        """From (member, [real, reactive], hour)."""
        der = np.zeros((2, len(self.connections[0].sites), len(hours)))
        for connection, bus, power in zip(self.connections, self.buses[:, None], output, strict=True):
            outlets = connection.outlets(bus, hours)
            der[:, outlets.site] += outlets.injected(power[:, None])
        return der


def coords(context: Context) -> dict[str, xr.Variable] | None:
    if not (found := members(context.case, context.settings)):
        return None
    return time_coords(context.case.time, "study_time") | {
        "member": label_coord("member", np.arange(1, len(found) + 1), "member of the portfolio"),
        "member_resource": label_coord("member", [member.resource for member, _ in found], "its resource"),
        "member_node": label_coord("member", context.network.buses.label[[bus for _, bus in found]], "its node"),
    }


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    return [partial(_fill, context)]


def _excess(context: Context, hours: IntArray, places: _Places, output: FloatArray) -> FloatArray:
    """By (limit, hour): each conductor's overload, then each site's voltage violation, as if in amps."""
    case, network = context.case, context.network
    before, after = case.operate(hours), case.operate(hours, places.at_sites(output, hours))
    low, high = network.voltage_limits_pu[..., None]
    if context.settings.voltage_cost is None:  # a violation that the wires would leave may stay, but not grow
        low, high = np.fmin(low, before.voltage_pu), np.fmax(high, before.voltage_pu)
    overload = after.current_a - after.rating_a
    excess = np.vstack([overload, AMPS_PER_PU * np.maximum(low - after.voltage_pu, after.voltage_pu - high)])
    return np.where(before.solved, np.maximum(excess, -1e9), -1e9)


def _blocks(context: Context, hours: IntArray, places: _Places) -> list[tuple[IntArray, Excess]]:
    return [(rows, partial(_excess, part, hours[rows], places)) for part, rows in context.in_blocks(hours)]


def _left(context: Context, places: _Places, output: FloatArray) -> tuple[FloatArray, FloatArray, IntArray]:
    """By hour of the study: the largest overload, the largest violation, and the most overloaded branch."""
    count, conductors = len(context.case.time), context.network.conductors
    amps, volts, branch = np.zeros(count), np.zeros(count), np.zeros(count, np.int64)
    for rows, excess in _blocks(context, np.arange(count), places):
        now = excess(output[..., rows])
        overload, violation = np.split(np.where(now <= CLEARED_A, 0.0, now), [len(conductors)])
        amps[rows], volts[rows] = overload.max(axis=0, initial=0.0), violation.max(axis=0) / AMPS_PER_PU
        branch[rows] = conductors.owner[overload.argmax(axis=0)] if len(conductors) else 0
    return amps, volts, branch


def _within_loads(context: Context, found: list[tuple[Member, int]]) -> tuple[list[Sized], list[Sheddable]]:
    """The members at a bus shed no more than its load together, and those of one resource no more than its share."""
    specs, hours = context.settings.resources, np.arange(len(context.case.time))
    sized = [
        Sized(resource_model(context.series, one.resource, specs[one.resource])[0], one.kw / 1e3) for one, _ in found
    ]
    loads: dict[tuple[int, str | None], Sheddable] = {}
    for number, (member, bus) in enumerate(found):
        if (share := specs[member.resource].load_share) is None:
            continue
        mw, (model, size) = context.case.bus_loads(np.array([bus]), hours)[0], sized[number]
        keys = ((bus, None), 1.0), ((bus, member.resource), share)
        own = [loads.setdefault(key, Sheddable([], most * mw)) for key, most in keys]
        if isinstance(model, FixedProfile):  # it is not called on, so it takes its part first
            taken = np.minimum(size * model.profile, np.minimum(own[0].mw, own[1].mw))
            sized[number] = Sized(FixedProfile(taken / size, model.q_per_p), size)
        for load in own:
            if isinstance(model, FixedProfile):
                load.mw[:] -= taken
            else:
                load.members.append(number)
    return sized, [load for load in loads.values() if load.members]


def _short_of_load(context: Context, found: list[tuple[Member, int]]) -> list[str]:
    notes, hours = [], context.hours_of_need
    for member, bus in found if len(hours) else ():
        share = context.settings.resources[member.resource].load_share
        if share and (kw := 1e3 * share * context.case.bus_loads(np.array([bus]), hours).max()) < member.kw:
            notes.append(
                f"portfolio: {member.resource} at node {member.node} has at most {kw:,.0f} kW of load to shed in the "
                f"hours of need, and not {member.kw:,g}."
            )
    return notes


def _dispatch(context: Context, found: list[tuple[Member, int]]) -> FloatArray:
    """MW by (member, [real, reactive], hour). Resources are called on within a day or so of any violation."""
    specs, places, count = context.settings.resources, _Places.of(context, found), len(context.case.time)
    sized, loads = _within_loads(context, found)
    output = np.array([one.mw * one.resource.left_alone(count) for one in sized])
    amps, volts, _ = _left(context, places, output)
    reach = int(max(24, *(2 * specs[one.resource].usual_hours for one, _ in found)))
    if len(hours := np.flatnonzero(maximum_filter1d((amps + volts != 0).astype(int), 2 * reach + 1))):
        blocks, loads = _blocks(context, hours, places), [load._replace(mw=load.mw[hours]) for load in loads]
        output[..., hours] = least_overload(
            sized, window(context, hours, free=False)._replace(standby=standby(context)), blocks, loads
        )
    return output


def _fill(context: Context, out: Arrays) -> None:
    case, found = context.case, members(context.case, context.settings)
    places, output, hours = _Places.of(context, found), _dispatch(context, found), context.hours_of_need
    out["member_p_kw"][:], out["member_q_kvar"][:] = 1e3 * output.swapaxes(0, 1)
    out["left_overload_a"][:], out["left_violation_pu"][:], out["left_branch"][:] = _left(context, places, output)

    lmv, ex_post = np.zeros((2, len(case.network.buses.label), len(hours))), np.zeros((2, len(found), len(hours)))
    own = list(zip(places.buses[:, None], places.connections, strict=True))
    for part, rows in context.in_blocks(hours):
        der = places.at_sites(output[..., hours[rows]], hours[rows])
        by_site = part.engine.prices(hours[rows], root_price(part, hours[rows]), part.penalties, der).lmv
        lmv[..., rows] = [case.network.sites.mean(power) for power in by_site]
        each = (connection.outlets(bus, hours[rows]) for bus, connection in own)
        ex_post[..., rows] = np.hstack([outlets.by_bus(by_site[:, outlets.site]) for outlets in each])
    out["ex_post_p_lmv"][:], out["ex_post_q_lmv"][:] = lmv.swapaxes(1, 2)
    stored = context.result("price").sel(time=case.time[hours])
    ex_ante = np.hstack([connected_prices(stored, bus, hours, connection) for bus, connection in own])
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
    used, specs = [one.resource for one, _ in members(context.case, context.settings)], context.settings.resources
    notes = [note for name in used for note in resource_model(context.series, name, specs[name])[1]]
    notes += _short_of_load(context, members(context.case, context.settings))
    return ValueFigures(portfolio=outcome, warnings=notes)
