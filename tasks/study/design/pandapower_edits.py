"""Building measures into pandapower's tables."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from models.design.measures import REGULATOR_BAND, REGULATOR_STEP, Inventory, Measure
from models.network.balanced.feeder import REGULATOR_RANGE
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.links import ROOT_3, TAP_TABLE, UNRATED_KA
from tasks.inputs.network.switches import element
from tasks.inputs.network.tables import BUS_COLUMNS, Net

UNRATED_MVA = 100.0  # the size of a new regulator, if the table gives none


def upgraded(given: Net, inventory: Inventory, measures: Sequence[Measure]) -> Net:
    """Return a copy of a feeder's tables with the measures. What is there keeps its index."""
    net = pandapower.create_empty_network(f_hz=given.f_hz, sn_mva=given.sn_mva)
    net.update({key: given[key].copy() for key in ("bus", *BUS_COLUMNS, TAP_TABLE, "user_pf_options") if key in given})
    source = net.ext_grid.index[0]
    if (root_pu := inventory.network.root_voltage_pu) is not None:
        net.ext_grid.at[source, "vm_pu"] = root_pu
    for measure in measures:
        if measure.kind == "setting":
            net.ext_grid.at[source, "vm_pu"] += measure.size
        elif measure.kind == "capacitor":
            pandapower.create_shunt(net, inventory.bus_label(measure.bus), -measure.size, name=measure.equipment)
        else:
            edit = {"line": _reconductor, "regulator": _regulate, "feeder": _reroute, "transfer": _reroute}
            edit.get(measure.kind, _enlarge)(net, inventory, measure, element(inventory.label(measure.branch))[1])
    if len(net.controller):  # leave the taps where the model's own load puts them, for a power flow with no control
        with suppress(pandapower.ppException):
            pandapower.runpp(net, run_control=True, numba=False)
    return net


def _reconductor(net: Net, inventory: Inventory, measure: Measure, index: int) -> None:
    line = net.line.loc[index]
    circuits, share = int(line.parallel * measure.size), inventory.rating_factor[measure.branch] / line.parallel
    ohm_per_km = measure.ohm * circuits / (line.length_km or np.inf)
    rated_ka = measure.rating_a / 1e3 / circuits / share * line.get("phases", 3) / 3
    columns = ["r_ohm_per_km", "x_ohm_per_km", "max_i_ka", "parallel", "std_type"]
    net.line.loc[index, columns] = ohm_per_km.real, ohm_per_km.imag, rated_ka, circuits, None


def _enlarge(net: Net, inventory: Inventory, measure: Measure, index: int) -> None:
    old, factor = net.trafo.loc[index], measure.size
    if np.isfinite(measure.keeps):  # the old one stays
        beside, factor = net.trafo.index.max() + 1, (measure.size - 1) * old.parallel
        net["trafo"] = net.trafo.loc[[*net.trafo.index, index]].set_axis([*net.trafo.index, beside])
        net.trafo.loc[(index := beside), ["name", "parallel"]] = measure.equipment, 1
    net.trafo.loc[index, ["sn_mva", "pfe_kw", "df", "std_type"]] = factor * old.sn_mva, factor * old.pfe_kw, 1.0, None


def _regulate(net: Net, inventory: Inventory, measure: Measure, index: int) -> None:
    """The regulator is a transformer with a controller, to a new bus at which the line then starts."""
    near, far = (inventory.bus_label(bus) for bus in inventory.ends[:, measure.branch])
    kv, limits = net.bus.vn_kv[near], net.bus.loc[far].filter(["min_vm_pu", "max_vm_pu"]).dropna()
    output = pandapower.create_bus(net, kv, name=measure.equipment, **limits)
    net.line.at[index, "from_bus" if net.line.from_bus[index] == near else "to_bus"] = output
    net.switch.loc[(net.switch.et == "l") & (net.switch.element == index) & (net.switch.bus == near), "bus"] = output
    mva, steps = min(ROOT_3 * kv * measure.rating_a / 1e3, UNRATED_MVA), round(REGULATOR_RANGE / REGULATOR_STEP)
    percent = 100 * measure.ohm.imag * mva / (kv * (1 + REGULATOR_RANGE)) ** 2  # it has that reactance at the top tap
    trafo = pandapower.create_transformer_from_parameters(
        *(net, near, output, mva, kv, kv, 0.0, percent, 0.0, 0.0),
        tap_changer_type="Ratio",
        tap_side="lv",
        tap_neutral=0,
        tap_min=-steps,
        tap_max=steps,
        tap_step_percent=100 * REGULATOR_STEP,
        tap_pos=0,
        name=measure.equipment,
    )
    pandapower.control.ContinuousTapControl(net, trafo, measure.size - REGULATOR_BAND / 2, tol=1e-6)


def _reroute(net: Net, inventory: Inventory, measure: Measure, index: int) -> None:
    net.line.at[index, "in_service"] = False
    start, end = inventory.bus_label(measure.bus), inventory.bus_label(measure.far_bus)
    kind, tie = element(measure.tie or "none:0")
    if measure.to_neighbour:
        pandapower.create_ext_grid(net, end, net.ext_grid.vm_pu.iloc[0], name=f"the neighbour, through {measure.tie}")
    elif kind in net and tie in net[kind].index:
        closing = (net.switch.et == "l") & (net.switch.element == tie) if kind == "line" else net.switch.index == tie
        net.switch.loc[closing, "closed"] = True
    else:  # a new feeder, or a tie that is out of service and so is not among the feeder's tables
        _add_line(net, inventory, measure, start, end)


def _add_line(net: Net, inventory: Inventory, measure: Measure, start: int, end: int) -> None:
    route = [k for k in inventory.route(measure.far_bus) if k not in inventory.route(measure.bus)]
    km = 1.0 if measure.tie else float(np.nansum(inventory.network.branches.length_km[route])) or 1.0
    ohm_per_km, rated_ka = measure.ohm / km, min(measure.rating_a / 1e3, UNRATED_KA)
    nanofarads = 1e9 * measure.size / net.bus.vn_kv[end] ** 2 / (2 * np.pi * net.f_hz) / km
    name = measure.tie or measure.equipment
    pandapower.create_line_from_parameters(
        net, start, end, km, ohm_per_km.real, ohm_per_km.imag, nanofarads, rated_ka, name=name
    )
