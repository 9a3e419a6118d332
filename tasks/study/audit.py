"""Solving an hour again with a program that has its own model and solver: pandapower, or by phase OpenDSS."""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import FloatArray
from models.errors import listing
from models.network.outages.contingency import ContingencyNetwork
from models.network.phases.model import PhaseNetwork
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.links import charging_siemens, connections, trafo_model
from tasks.inputs.network.opendss.independent import yearly_mode
from tasks.inputs.network.opendss.replay import Replayer, replayer
from tasks.inputs.network.tables import BUS_COLUMNS, INJECTIONS, Net, bus_kv, labels, numbers
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.figures import AuditFigures
from tasks.study.opendss_audit import first_difference, hardest_hours, intact_case
from tasks.study.outages.cases import island_case

CURRENT_TOLERANCE_A = 0.01
VOLTAGE_TOLERANCE_PU = 1e-5
MOST_NAMED = 20


class Replay(NamedTuple):
    current_a: FloatArray  # by conductor; NaN for a line of no impedance, which pandapower cannot solve
    voltage_pu: FloatArray  # by site; NaN in a neighbour whose voltages are for its own study
    rating_a: FloatArray


def auditor(case: Case) -> str:
    return "OpenDSS" if case.network.sites.phase is not None else "pandapower"


def audit_scan(context: Context, scan: xr.Dataset) -> AuditFigures:
    """Check the peak hour against pandapower or OpenDSS, and let OpenDSS work out the hardest hours for itself."""
    loading = scan.max_loading_percent.to_series()
    peak = int(np.nanargmax(loading if loading.max() > 0 else scan.import_kw.to_series().abs()))
    case, ours = context.at(peak).case, context.at(peak).engine.operate(np.array([peak]))
    name, root_pu, difference, theirs = auditor(case), float(ours.root_voltage_pu[0]), None, None
    if isinstance(network := (intact := intact_case(case)).network, PhaseNetwork) and len(network.schedule.model_hour):
        hours = np.array(list(dict.fromkeys([peak, *hardest_hours(scan, 1).tolist()])))
        with yearly_mode(network, intact.demand, hours) as opendss:
            difference = first_difference(opendss, context, scan, hours)
            theirs = _by_phase(opendss, case, peak, root_pu) if intact is case else None
    theirs = theirs or replay(case, peak, root_pu)
    figures: dict[str, object] = {"auditor": name}
    if theirs:
        amps = largest_difference(ours.current_a[:, 0], theirs.current_a)
        volts = largest_difference(ours.voltage_pu[:, 0], theirs.voltage_pu)
        figures |= {"audit_current_a": amps, "audit_voltage_pu": volts}
    when = f"{case.time[difference.hour if difference else peak]:%Y-%m-%d %H:%M}"
    if difference:
        at = f": {listing(difference.elements)}" * bool(difference.elements)
        outcome, warning = "differs", f"In the hour from {when} UTC, OpenDSS {difference.what}{at}. {difference.remedy}"
        figures["audit_elements"] = difference.elements[:MOST_NAMED] or None
    elif not theirs:
        outcome, warning = "not solved", f"{name} could not solve the peak hour, {when} UTC, so it is not audited."
    elif amps > CURRENT_TOLERANCE_A or volts > VOLTAGE_TOLERANCE_PU:
        outcome = "differs"
        warning = (
            f"At the peak hour, {when} UTC, {name} differs by {amps:.3g} A and {volts:.3g} p.u. "
            "Do not rely on this feeder's results, and please report the network."
        )
    else:
        outcome, warning = "agrees", ""
    return AuditFigures.model_validate(
        figures | {"audit": outcome, "audit_time": when, "warnings": [warning] * bool(warning)}
    )


def _by_phase(opendss: Replayer, case: Case, hour: int, root_pu: float, der: FloatArray | None = None) -> Replay | None:
    if not opendss.solve(case.demand, hour, root_pu, der):
        return None
    rating_a = case.network.branches.ampacity_a[case.network.conductors.owner]
    return Replay(*opendss.flows(), rating_a)


def replay(case: Case, hour: int, root_voltage_pu: float, der: FloatArray | None = None) -> Replay | None:
    """Return the auditor's power flow with `der`, in MW by (2, site), or None if it does not converge."""
    if isinstance(case.network, ContingencyNetwork):
        return _worst_of_states(case, case.network, hour, root_voltage_pu, der)
    if isinstance(case.network, PhaseNetwork):
        with replayer(case.network) as opendss:
            return _by_phase(opendss, case, hour, root_voltage_pu, der)
    net = _at_hour(case, hour)
    net["ext_grid"] = net.ext_grid.assign(vm_pu=root_voltage_pu)
    buses = case.network.buses.label
    if der is not None:
        pandapower.create_sgens(net, buses, p_mw=der[0], q_mvar=der[1])
    numbered = _number_from_zero(net)

    def guess_pu() -> pd.Series:
        ours = case.operate(np.array([hour]), root_voltage_pu=np.array([root_voltage_pu]))
        return pd.Series(ours.voltage_pu[:, 0], buses).reindex(numbered).fillna(1.0).set_axis(net.bus.index)

    if not _converges(net, guess_pu):
        return None
    line, switch, trafo = net.res_line, net.res_switch, net.res_trafo.loc[net.trafo.index]
    hv_ka = np.maximum(trafo.i_hv_ka, trafo.i_lv_ka * net.trafo.vn_lv_kv / net.trafo.vn_hv_kv)
    by_kind = {"line": line.i_ka[net.line.index[net.line.in_service]], "trafo": hv_ka, "switch": switch.i_ka}
    amps = pd.Series(
        1e3 * np.concatenate([ka.to_numpy(float) for ka in by_kind.values()]),
        np.concatenate([labels(kind, ka.index) for kind, ka in by_kind.items()]),
    )
    branches, volts = case.network.branches, net.res_bus.vm_pu.loc[numbered.get_indexer(buses)]
    return Replay(amps.reindex(branches.label).to_numpy(), volts.to_numpy(), branches.ampacity_a)


def _worst_of_states(
    case: Case, network: ContingencyNetwork, hour: int, root_voltage_pu: float, der: FloatArray | None
) -> Replay | None:
    """Return each conductor in the state that overloads it most, and the voltages of the intact network.

    With DER every state that has a solution is solved; without, those that overload something most.
    """
    column = None if der is None else der[..., None]
    ours = network.operate(case.demand, np.array([hour]), column, np.array([root_voltage_pu]))
    wanted = np.union1d(0, ours.state).tolist() if der is None else range(len(network.states))
    solved, by_state = [k for k in wanted if k == 0 or ours.of(k).solved[0]], []
    for state, point in ((network.states[k], ours.of(k)) for k in solved):
        islands = [
            replay(island_case(case, state, island), hour, solution.root_voltage_pu[0], state.der_of(k, der))
            for k, (island, solution) in enumerate(zip(state.islands, point.points, strict=True))
        ]
        if not all(islands):
            return None
        currents, voltages, ratings = map(list, zip(*islands, strict=True))
        volts = state.by_site(voltages[: state.watched], np.nan)
        by_state.append(Replay(state.by_conductor(currents, 0.0), volts, state.by_conductor(ratings, np.inf)))
    amps, rating = (np.array([replayed[k] for replayed in by_state]) for k in (0, 2))
    ours_too = np.array(solved)[:, None] == ours.state[:, 0]  # which settles a tie
    worst = (np.fmax(amps - rating, 0.0) + ours_too * CURRENT_TOLERANCE_A / 10).argmax(axis=0), np.arange(amps.shape[1])
    return Replay(amps[worst], by_state[0].voltage_pu, rating[worst])


def largest_difference(ours: FloatArray, theirs: FloatArray) -> float:
    return float(np.nan_to_num(np.abs(ours - theirs)).max(initial=0.0))


def _at_hour(case: Case, hour: int) -> Net:
    net = copy.copy(case.net)
    for key, table in case.net.items():
        if isinstance(table, pd.DataFrame) and (len(table) or key in INJECTIONS):
            net[key] = table.copy()
    net["user_pf_options"] = {"trafo_model": trafo_model(net)}
    demand, size = case.demand, np.ones((2, len(case.demand.label)))
    if case.nameplate is not None:
        np.divide([demand.p_mw, demand.q_mvar], case.nameplate, out=size, where=case.nameplate != 0)
    for kind in INJECTIONS:
        of_kind = demand.table == kind
        for column, profile, by in zip(("p_mw", "q_mvar"), (demand.p_profile, demand.q_profile), size, strict=True):
            net[kind][column] = numbers(net[kind], column) * by[of_kind] * demand.profiles[profile[of_kind], hour]
    _replace_shorts(net)
    return net


def _replace_shorts(net: Net) -> None:
    """A line of no impedance becomes a closed switch, and a shunt for its charging."""
    line, bus, closed = connections(net, "line")
    short = numbers(line, "length_km") * np.hypot(numbers(line, "r_ohm_per_km"), numbers(line, "x_ohm_per_km")) == 0
    if not short.any():
        return
    if (through := short & closed.all(axis=0)).any():
        pandapower.create_switches(net, bus[0, through], bus[1, through], et="b")
    at = np.where(closed[0], bus[0], bus[1])[short]
    kv = bus_kv(net, at)  # pandapower's own look-up fails if a bus comes twice
    mva = charging_siemens(net, line)[short] * kv**2
    pandapower.create_shunts(net, at, q_mvar=-mva.imag, p_mw=mva.real, vn_kv=kv)
    net.line.loc[line.index[short], ["in_service", "length_km", "x_ohm_per_km"]] = False, 1.0, 1.0


def _number_from_zero(net: Net) -> pd.Index:
    """Number the buses and sources by their position, and return the numbers that the buses had.

    pandapower's solver makes arrays as long as the largest index, which a GIS puts in the hundreds of millions.
    """
    index, switch = net.bus.index, net.switch
    if len(switch):
        switch["element"] = np.where(switch.et == "b", index.get_indexer(switch.element), switch.element)
    for kind, columns in BUS_COLUMNS.items():
        for column in columns if len(net[kind]) else ():
            net[kind][column] = index.get_indexer(net[kind][column])
    net.bus.index, net.ext_grid.index = np.arange(len(index)), np.arange(len(net.ext_grid))
    return index


def _converges(net: Net, guess_pu: Callable[[], pd.Series]) -> bool:
    """Run pandapower's power flow from one start after another. A start does not change what is converged to.

    Phase shifts need a DC start, and lines with no reactance cannot have one. Regulators, whose impedance is next to
    nothing, need voltages near the answer. Very short lines leave more rounding in the mismatch than 1e-9 MVA.
    """
    for tolerance_mva, guessed, angles in product((1e-9, 1e-6), (False, True), ("dc", "flat")):
        with suppress(pandapower.LoadflowNotConverged, FloatingPointError), warnings.catch_warnings(action="ignore"):
            pandapower.runpp(
                net,
                init_vm_pu=guess_pu() if guessed else float(net.ext_grid.vm_pu.iloc[0]),
                init_va_degree=angles,
                calculate_voltage_angles=angles == "dc",
                numba=False,
                max_iteration=30,
                tolerance_mva=tolerance_mva / net.sn_mva,
            )
            return True
    return False
