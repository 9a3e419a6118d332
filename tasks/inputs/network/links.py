"""Lines, transformers and switches with impedance, each as a ratio followed by a pi circuit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray, TextArray
from tasks.inputs.network.tables import (
    BUS_COLUMNS,
    WATCHED,
    Net,
    bus_kv,
    flags,
    in_service,
    integers,
    labels,
    numbers,
    texts,
)

UNRATED_KA = 9999.0  # converters write 99999 and the like for "no rating"
SWITCH_R_OVER_X = 2.0  # pandapower's default
TAP_TABLE = "trafo_characteristic_table"
ROOT_3 = np.sqrt(3.0)


class Links(NamedTuple):
    """By element; pairs are (end, element). From end 0, the voltage is divided by `ratio` before it meets `z`."""

    label: TextArray
    name: TextArray
    bus: IntArray  # pair
    closed: BoolArray  # pair
    ratio: FloatArray
    shift_degree: FloatArray
    z: ComplexArray
    shunt: ComplexArray  # pair: admittance as seen from the bus
    amps_per_pu: FloatArray  # pair
    ampacity_a: FloatArray
    length_km: FloatArray

    def only(self, kept: Any) -> "Links":
        return Links._make(field[..., kept] for field in self)


def read_links(net: Net) -> Links:
    """Return every element in service that conducts or charges."""
    kinds = (_lines(net), _trafos(net), _switches(net))
    links = Links._make(np.concatenate(field, axis=-1) for field in zip(*kinds, strict=True))
    return links.only(links.closed.any(axis=0))


def connections(net: Net, kind: str) -> tuple[pd.DataFrame, IntArray, BoolArray]:
    """Return the lines or transformers in service, the bus at each end, and whether that end is connected to it."""
    table = in_service(net[kind])
    bus = np.array([integers(table, column) for column in BUS_COLUMNS[kind]])
    opened = (texts(net.switch, "et") == kind[0]) & ~flags(net.switch, "closed", True)
    row = table.index.get_indexer(integers(net.switch, "element")[opened])
    at = integers(net.switch, "bus")[opened][row >= 0]
    row = row[row >= 0]
    closed = np.ones(bus.shape, bool)
    closed[(bus[1, row] == at).astype(int), row] = False
    dead = closed & ~np.isin(bus, in_service(net.bus).index)
    # pandapower leaves a line to a bus out of service charged from its other end, but drops a transformer.
    closed &= ~dead if kind == "line" else ~dead.any(axis=0)
    return table, bus, closed


def couplers(net: Net) -> tuple[pd.DataFrame, IntArray]:
    """Return the closed bus-bus switches between buses in service, and their two buses."""
    switch = net.switch
    bus = np.array([integers(switch, "bus"), integers(switch, "element")])
    closed = (texts(switch, "et") == "b") & flags(switch, "closed", True)
    closed &= np.isin(bus, in_service(net.bus).index).all(axis=0)
    return switch[closed], bus[:, closed]


def conducting(net: Net) -> Iterator[tuple[str, pd.Index, IntArray]]:
    """Yield, for switches, lines and transformers, the index and the two buses of those that are closed throughout."""
    switch, bus = couplers(net)
    yield "switch", switch.index, bus
    for kind in ("line", "trafo"):
        table, bus, closed = connections(net, kind)
        yield kind, table.index[closed.all(axis=0)], bus[:, closed.all(axis=0)]


def is_link(switch: pd.DataFrame) -> BoolArray:
    """A bus-bus switch with an impedance or a watched rating has a current of its own. Any other joins its buses."""
    return (numbers(switch, "z_ohm", 0.0) > 0) | flags(switch, WATCHED)


def trafo_model(net: Net) -> str:
    return (net.get("user_pf_options") or {}).get("trafo_model", "t")


def rating_a(rated_ka: FloatArray) -> FloatArray:
    return np.where((rated_ka > 0) & (rated_ka < UNRATED_KA), 1e3 * rated_ka, np.inf)


def ampacity_a(table: pd.DataFrame, kind: str) -> FloatArray:
    """Return the amps that each branch may carry, a transformer on its high side. They are infinite if unrated."""
    if kind == "switch":
        return rating_a(numbers(table, "in_ka"))
    df, percent = numbers(table, "df"), numbers(table, "max_loading_percent")  # as in pandapower, 0 is no limit
    if kind == "line":
        amps = rating_a(numbers(table, "max_i_ka"))
    else:
        amps = np.where(df < UNRATED_KA, 1e3 * numbers(table, "sn_mva") / (ROOT_3 * numbers(table, "vn_hv_kv")), np.inf)
    return amps * df * numbers(table, "parallel") * np.where(percent > 0, percent / 100, 1.0)


def _at_one_voltage(
    net: Net, kind: str, table: pd.DataFrame, bus: IntArray, closed: BoolArray, ohm: ComplexArray, siemens: ComplexArray
) -> Links:
    kv = np.array([bus_kv(net, end) for end in bus])
    return Links(
        label=labels(kind, table.index),
        name=texts(table, "name"),
        bus=bus,
        closed=closed,
        ratio=np.ones(len(table)),
        shift_degree=np.zeros(len(table)),
        z=ohm / kv[0] ** 2,
        shunt=np.array([siemens * kv[0] ** 2 / 2] * 2),
        amps_per_pu=1e3 / (ROOT_3 * kv),
        ampacity_a=ampacity_a(table, kind),
        length_km=np.where(
            flags(table, "length_unknown"), np.nan, numbers(table, "length_km") if kind == "line" else 0
        ),
    )


def _lines(net: Net) -> Links:
    line, bus, closed = connections(net, "line")
    km, parallel = numbers(line, "length_km"), numbers(line, "parallel")
    ohm = (numbers(line, "r_ohm_per_km") + 1j * numbers(line, "x_ohm_per_km")) * km / parallel
    return _at_one_voltage(net, "line", line, bus, closed, ohm.astype(complex), charging_siemens(net, line))


def charging_siemens(net: Net, line: pd.DataFrame) -> ComplexArray:
    per_km = 1e-6 * numbers(line, "g_us_per_km", 0.0) + 2e-9j * np.pi * net.f_hz * numbers(line, "c_nf_per_km")
    return np.asarray(per_km * numbers(line, "length_km") * numbers(line, "parallel"), complex)


def _switches(net: Net) -> Links:
    switch, bus = couplers(net)
    switch, bus = switch[is_link(switch)], bus[:, is_link(switch)]
    ohm = np.maximum(numbers(switch, "z_ohm", 0.0), 0.0) * (SWITCH_R_OVER_X + 1j) / np.hypot(SWITCH_R_OVER_X, 1)
    return _at_one_voltage(
        net, "switch", switch, bus, np.ones(bus.shape, bool), ohm.astype(complex), np.zeros(len(ohm), complex)
    )


def _trafos(net: Net) -> Links:
    trafo, bus, closed = connections(net, "trafo")
    kv, step = np.array([bus_kv(net, end) for end in bus]), tabulated_steps(net, trafo)
    rated_kv = np.array([numbers(trafo, "vn_hv_kv"), numbers(trafo, "vn_lv_kv")])
    tap, shift = _taps(trafo, step)
    winding, sn_mva, parallel = rated_kv * tap / kv, numbers(trafo, "sn_mva"), numbers(trafo, "parallel")
    vk, vkr = (
        np.where(np.isfinite(numbers(step, name)), numbers(step, name), numbers(trafo, name)) / 100
        for name in ("vk_percent", "vkr_percent")
    )
    z = (vkr + 1j * np.sqrt(vk**2 - vkr**2)) / (sn_mva * parallel) * winding[1] ** 2
    iron_mw, no_load_mva = numbers(trafo, "pfe_kw") / 1e3, numbers(trafo, "i0_percent") / 100 * sn_mva
    magnetising = (iron_mw - 1j * np.sqrt(np.maximum(no_load_mva**2 - iron_mw**2, 0))) * parallel / winding[1] ** 2
    if trafo_model(net) == "pi":
        shunt = np.array([magnetising, magnetising]) / 2
    else:  # the T circuit, turned into the equivalent pi
        z_hv = z.real * numbers(trafo, "leakage_resistance_ratio_hv", 0.5)
        z_hv = z_hv + 1j * z.imag * numbers(trafo, "leakage_reactance_ratio_hv", 0.5)
        z_lv = z - z_hv
        z = z + z_hv * z_lv * magnetising
        shunt = np.array([z_lv, z_hv]) * magnetising / z
    ratio = winding[0] / winding[1]
    shunt[0] /= ratio**2
    return Links(
        label=labels("trafo", trafo.index),
        name=texts(trafo, "name"),
        bus=bus,
        closed=closed,
        ratio=ratio,
        shift_degree=numbers(trafo, "shift_degree", 0.0) + shift,
        z=z,
        shunt=shunt,
        amps_per_pu=1e3 / (ROOT_3 * kv) * rated_kv / rated_kv[0],  # both ends in high-voltage amps
        ampacity_a=ampacity_a(trafo, "trafo"),
        length_km=np.zeros(len(trafo)),
    )


def tabulated_steps(net: Net, trafo: pd.DataFrame) -> pd.DataFrame:
    """Return the row of the tap table for each transformer's present step, with empty cells where it has none."""
    table, tabulated = net.get(TAP_TABLE), flags(trafo, "tap_dependency_table")
    if table is None or not tabulated.any():
        return pd.DataFrame(index=trafo.index)
    keys = pd.MultiIndex.from_arrays([numbers(table, "id_characteristic"), numbers(table, "step")])
    wanted = [np.where(tabulated, numbers(trafo, "id_characteristic_table"), -1), numbers(trafo, "tap_pos")]
    return table.set_axis(keys)[~keys.duplicated()].reindex(pd.MultiIndex.from_arrays(wanted))


def _taps(trafo: pd.DataFrame, step: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
    """Return the factor on each winding's rated voltage, and the phase shift in degrees that the taps add."""
    factor, shift = np.ones((2, len(trafo))), np.zeros(len(trafo))
    for tap in ("tap", "tap2"):
        steps = np.nan_to_num(numbers(trafo, f"{tap}_pos") - numbers(trafo, f"{tap}_neutral"))
        size = steps * numbers(trafo, f"{tap}_step_percent", 0.0) / 100
        degree, side = numbers(trafo, f"{tap}_step_degree", 0.0), texts(trafo, f"{tap}_side")
        kind = np.where(flags(trafo, f"{tap}_dependency_table"), "", texts(trafo, f"{tap}_changer_type"))
        phasor = np.where(np.isin(kind, ("Ratio", "Symmetrical")), 1 + size * np.exp(1j * np.radians(degree)), 1)
        ideal = np.where(degree != 0, steps * degree, 2 * np.degrees(np.arcsin(size / 2)))
        angle = np.where(kind == "Ideal", ideal, np.angle(phasor, deg=True))
        for end, (name, sign) in enumerate((("hv", 1), ("lv", -1))):
            factor[end] *= np.where(side == name, np.abs(phasor), 1)
            shift += np.where(side == name, sign * angle, 0)
    for end, (name, sign) in enumerate((("hv", 1), ("lv", -1))):
        tabulated = flags(trafo, "tap_dependency_table") & (texts(trafo, "tap_side") == name)
        factor[end, tabulated] *= numbers(step, "voltage_ratio")[tabulated]
        shift[tabulated] += sign * numbers(step, "angle_deg", 0.0)[tabulated]
    return factor, shift
