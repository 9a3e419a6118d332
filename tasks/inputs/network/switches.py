"""The switches that may be operated, and the network with any set of them open."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np

from models.arrays import IntArray
from models.errors import LmvError, listing
from models.network.balanced.reconfiguration import Open
from tasks.inputs.catalog.wires import Reconfiguration
from tasks.inputs.network.checks import SWITCHED
from tasks.inputs.network.islands import bridges, components
from tasks.inputs.network.links import conducting
from tasks.inputs.network.overrides import editable, find_element, set_state
from tasks.inputs.network.tables import BUS_COLUMNS, CIRCUIT, Net, flags, integers, texts
from tasks.inputs.network.wiring import Wiring

Element = tuple[str, int]  # a table and an index


class Switch(NamedTuple):
    """A way between two buses that can be opened and closed."""

    path: Element  # the line, transformer or bus-bus switch that carries the current
    buses: tuple[int, int]
    closed: bool  # at present
    devices: tuple[Element, ...]  # what is open when it is open
    live_ends: tuple[bool, bool]  # the ends that then stay connected


def label(element: Element) -> str:
    return f"{element[0]}:{element[1]}"


def element(name: str) -> Element:
    kind, index = name.split(":")
    return kind, int(index)


def path_of(net: Net, device: Element) -> Element:
    """Return the branch that a device is, or at whose end it stands."""
    kind, index = device
    code = net.switch.at[index, "et"] if kind == "switch" else "b"
    return device if code == "b" else (SWITCHED[code], int(net.switch.at[index, "element"]))


def path_buses(net: Net, path: Element) -> tuple[int, int]:
    kind, index = path
    i, j = (int(net[kind].at[index, end]) for end in (("bus", "element") if kind == "switch" else BUS_COLUMNS[kind]))
    return i, j


def units(net: Net, path: Element) -> int:
    """Return how many equal branches in parallel a row stands for."""
    kind, index = path
    return 1 if kind == "switch" else int(net[kind].at[index, "parallel"])


def with_steps(net: Net, steps: Iterable[tuple[str, bool]]) -> Net:
    """Return a copy, with each of these devices closed or opened."""
    net = editable(net)
    for device, closed in steps:
        set_state(net, *element(device), closed=closed)
    return net


def opened_on(meshed: Wiring, opened: list[Switch]) -> Wiring:
    """Open these switches on the arrays of a wiring in which they are closed."""
    closed, paths = meshed.links.closed.copy(), [label(switch.path) for switch in opened]
    for switch, path in zip(opened, paths, strict=True):
        closed[:, meshed.links.label == path] &= np.array(switch.live_ends)[:, None]
    kept = ~np.isin(meshed.joint_label, paths)
    links = meshed.links._replace(closed=closed).only(closed.any(axis=0))
    return meshed._replace(links=links, joints=meshed.joints[:, kept], joint_label=meshed.joint_label[kept])


class Switches:
    """The switches that reconfiguration may use, which are those that lie in some loop."""

    def __init__(self, net: Net, buses: IntArray, root_bus: int, spec: Reconfiguration) -> None:
        self.warnings: list[str] = []
        candidates = operable(net, listed_devices(net, spec.switches, "reconfiguration.switches"))
        inside = [switch for switch in candidates if np.isin(switch.buses, buses).all()]
        ties = [label(switch.devices[0]) for switch in candidates if np.isin(switch.buses, buses).sum() == 1]
        if ties and not spec.uses_ties:
            self.warnings.append(
                f"Reconfiguration leaves {listing(ties)} open: load is not moved to or from another ext_grid. "
                "Set `ties: true` to allow that."
            )
        present = closed_paths(net, buses)
        is_single = dict(zip(present, bridges(bus_positions(buses, present.values())), strict=True))
        free = [switch for switch in inside if not switch.closed or is_single.get(switch.path)]
        ends = _sections(present, free, buses, root_bus)
        self.all = list(compress(free, (ends[0] != ends[1]) & ~bridges(ends)))
        self.sections = _sections(present, self.all, buses, root_bus)
        self.present: Open = frozenset(k for k, switch in enumerate(self.all) if not switch.closed)
        if not (self.all or (ties and spec.uses_ties)):
            self.warnings.append(
                "Reconfiguration has nothing to choose from. List an open tie, and closed switches in its loop."
            )

    def applied(self, net: Net, opened: Open) -> Net:
        changed = opened ^ self.present
        return with_steps(net, [(label(device), k not in opened) for k in changed for device in self.all[k].devices])

    def rewired(self, meshed: Wiring, opened: Open) -> Wiring:
        """Return the wiring with these switches open, from the one with every switch closed."""
        return opened_on(meshed, [self.all[k] for k in opened])

    def operations(self, opened: Open) -> dict[str, list[str]]:
        changes = {"open": opened - self.present, "close": self.present - opened}
        return {
            verb: [label(device) for k in sorted(devices) for device in self.all[k].devices]
            for verb, devices in changes.items()
        }


def bus_positions(buses: IntArray, pairs: Iterable[tuple[int, int]]) -> IntArray:
    """Return where these pairs of buses are among the sorted `buses`, by (end, pair)."""
    return np.searchsorted(buses, np.array(list(pairs), np.int64).reshape(-1, 2).T)


def _sections(present: dict[Element, tuple[int, int]], switches: list[Switch], buses: IntArray, root: int) -> IntArray:
    """Return the section at each end of each switch: what stays connected when they are all open. The root's is 0."""
    operated = {switch.path for switch in switches}
    fixed = bus_positions(buses, (pair for path, pair in present.items() if path not in operated))
    part = components(len(buses), fixed)
    part = (part - part[np.searchsorted(buses, root)]) % (part.max() + 1)
    return part[bus_positions(buses, (switch.buses for switch in switches))]


def closed_paths(net: Net, buses: IntArray) -> dict[Element, tuple[int, int]]:
    """Return the two buses of each switch, line and transformer that conducts among these buses."""
    supplied = set(buses.tolist())
    return {
        (kind, number): (i, j)
        for kind, index, ends in conducting(net)
        for number, i, j in zip(index.tolist(), *ends.tolist(), strict=True)
        if i in supplied
    }


def listed_devices(net: Net, switches: str | tuple[int | str, ...], setting: str) -> list[Element]:
    """An OpenDSS model has its switches among its lines."""
    if isinstance(switches, str):
        kind = "switch" if switches == "all" and len(net.switch) and CIRCUIT not in net else "line"
        return [(kind, int(index)) for index in net[kind].index]
    listed = [find_element(net, reference, setting) for reference in switches]
    operable(net, listed, setting)
    return listed


def operable(net: Net, listed: list[Element], setting: str = "") -> list[Switch]:
    """Return the switches among these devices. A path that another holds open is left out; a `setting` refuses it."""
    table = net.switch[np.isin(texts(net.switch, "et"), list(SWITCHED))]
    places = zip(table.index.tolist(), texts(table, "et"), integers(table, "element").tolist(), strict=True)
    paths = {("switch", k): ("switch", k) if code == "b" else (SWITCHED[code], at) for k, code, at in places}
    paths |= {(kind, k): (kind, k) for kind in ("line", "trafo") for k in net[kind].index.tolist()}
    states = flags(table, "closed", True), flags(net.line, "in_service", True), flags(net.trafo, "in_service", True)
    open_on, by_path = defaultdict(list), defaultdict(list)
    for device in compress(paths, ~np.concatenate(states)):
        open_on[paths[device]].append(device)
    for device in filter(paths.__contains__, dict.fromkeys(listed)):
        by_path[paths[device]].append(device)
    switches = []
    for path, devices in by_path.items():
        blocking = open_on[path]
        if locked := [device for device in blocking if device not in devices and path not in devices]:
            if setting:
                raise LmvError(f"{setting}: {label(path)} is also open at {label(locked[0])}. List that too.")
            continue
        i, j = path_buses(net, path)
        opens = tuple(blocking or devices[:1])
        cut = {i, j} if path in opens else {int(net.switch.at[number, "bus"]) for _, number in opens}
        switches.append(Switch(path, (i, j), not blocking, opens, (i not in cut, j not in cut)))
    return switches
