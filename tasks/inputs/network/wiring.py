"""One island of a pandapower network as plain arrays, which may still hold loops."""

from typing import NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray, IntArray, TextArray
from models.errors import LmvError
from models.network.parts import Buses
from tasks.inputs.network.checks import SWITCHED, island_problems
from tasks.inputs.network.links import Links, couplers, is_link, read_links
from tasks.inputs.network.tables import WATCHED, Net, bus_kv, flags, integers, labels, named, numbers, texts

DEFAULT_LIMITS_PU = (0.95, 1.05)


class EndSwitch(NamedTuple):
    """A rated switch between a line or transformer and one of its buses."""

    label: str
    name: str
    link: str
    bus: int
    ampacity_a: float


class Wiring(NamedTuple):
    """An island as arrays, before it is arranged as a tree. Limits and shunts are by bus."""

    buses: Buses  # with no nodes yet
    root_bus: int
    root_v: float | None
    kv: FloatArray
    shunt: ComplexArray
    v_min: FloatArray
    v_max: FloatArray
    links: Links
    joint_label: TextArray
    joints: IntArray  # (end, joint): the buses that ideal switches join
    end_switches: list[EndSwitch]
    is_equivalent: bool  # of an OpenDSS model


def read_wiring(net: Net, buses: IntArray, voltage_pu: tuple[float, float] | None, root_voltage: str | float) -> Wiring:
    if problems := island_problems(net):
        raise LmvError(*problems)
    switch, joints = couplers(net)
    ideal, names = ~is_link(switch), texts(net.bus, "name")[net.bus.index.get_indexer(buses)]
    root_pu = {"highest": None, "source": float(net.ext_grid.vm_pu.iloc[0])}.get(str(root_voltage), root_voltage)
    return Wiring(
        Buses(buses, names, np.empty(0, np.int64), np.isin(buses, integers(net.load, "bus"))),
        int(net.ext_grid.bus.iloc[0]),
        float(root_pu) ** 2 if root_pu else None,
        bus_kv(net, buses),
        _bus_shunts(net, buses),
        *_voltage_limits(net, buses, voltage_pu),
        read_links(net),
        labels("switch", switch.index[ideal]),
        joints[:, ideal],
        _end_switches(net),
        "opendss_p_mw" in net.ext_grid,
    )


def _end_switches(net: Net) -> list[EndSwitch]:
    at_an_end = np.isin(texts(net.switch, "et"), ("l", "t"))
    table = net.switch[at_an_end & flags(net.switch, WATCHED) & flags(net.switch, "closed", True)]
    return [
        EndSwitch(f"switch:{index}", str(name), f"{SWITCHED[row.et]}:{row.element}", int(row.bus), 1e3 * row.in_ka)
        for (index, row), name in zip(table.iterrows(), texts(table, "name"), strict=True)
    ]


def _bus_shunts(net: Net, buses: IntArray) -> ComplexArray:
    table, at = net.shunt, integers(net.shunt, "bus")
    kv, rated_kv = bus_kv(net, at), numbers(table, "vn_kv")
    size = numbers(table, "step") * (kv / np.where(rated_kv > 0, rated_kv, kv)) ** 2
    shunt = np.zeros(len(buses), complex)
    np.add.at(shunt, np.searchsorted(buses, at), size * (numbers(table, "p_mw") - 1j * numbers(table, "q_mvar")))
    return shunt


def _voltage_limits(net: Net, buses: IntArray, voltage_pu: tuple[float, float] | None) -> tuple[FloatArray, FloatArray]:
    """Return each bus's lowest and highest voltage, squared."""
    if voltage_pu is not None:
        return np.full(len(buses), voltage_pu[0] ** 2), np.full(len(buses), voltage_pu[1] ** 2)
    table = net.bus.loc[buses]
    # pandapower fills these columns with 0 and 2 for a bus that was given no limits.
    low, high = numbers(table, "min_vm_pu", 0.0), numbers(table, "max_vm_pu", 2.0)
    low, high = np.where(low > 0, low, DEFAULT_LIMITS_PU[0]), np.where(high < 2, high, DEFAULT_LIMITS_PU[1])
    if (crossed := low > high).any():
        raise LmvError(f"{named('bus', table.index[crossed])}: min_vm_pu is above max_vm_pu. Set `voltage_pu`.")
    return low**2, high**2
