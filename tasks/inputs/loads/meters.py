"""Matching columns of metered power to the loads of a network."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from models.arrays import FloatArray, IntArray
from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.schema import Load
from tasks.inputs.loads.profiles import NONE, Profiles
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.tables import Net, flags, integers, numbers, texts
from tasks.inputs.series.provider import Provider
from tasks.inputs.tabular.notation import tidy

POWER_UNIT = "[km](?:wh?|varh?)"
UNIT_AFTER_NAME = re.compile(rf"(?<=.)(?:\({POWER_UNIT}\)|\[{POWER_UNIT}\]|{POWER_UNIT})$")


class _Headers:
    """The headers that stand for some loads and buses. They are compared without case, spaces or a unit."""

    def __init__(self, loads: pd.DataFrame, buses: pd.DataFrame) -> None:
        self.loads, self.buses = defaultdict[str, set[int]](set), defaultdict[str, set[int]](set)
        for index, name in zip(loads.index, map(tidy, texts(loads, "name")), strict=True):
            for key in {name, f"load.{name}", f"load:{index}"} - {"", "load."}:
                self.loads[key].add(index)
        for index, name in zip(buses.index, map(tidy, texts(buses, "name")), strict=True):
            keys = {name, f"bus{name}", f"node{name}", name.removeprefix("bus"), f"bus:{index}"}
            for key in keys - {"", "bus", "node"}:
                self.buses[key].add(index)
        if not any(map(str.isdigit, "".join(texts(buses, "name")))):  # then a number can only be an index
            self.buses |= {f"{word}{index}": {index} for index in buses.index for word in ("", "bus", "node")}

    def find(self, header: object) -> tuple[set[int], set[int]]:
        """Return the loads and the buses that a header names."""
        key = UNIT_AFTER_NAME.sub("", tidy(header))
        return self.loads.get(key, set()), self.buses.get(key, set())


def unmatched_peak(islands: Islands, island: Net, load: Load, datasets: Sequence[str], series: Provider) -> float:
    """Return the peak kW or kVAr in these datasets that no load takes, and that is therefore left out of the study.

    A column does not count if it names something that another ext_grid supplies, or that is out of service.
    """
    if not datasets:
        return 0.0
    loads, buses = islands.net.load, islands.net.bus
    accounted_for = buses[islands.supplies(buses.index.to_numpy()) | ~flags(buses, "in_service", True)]
    scopes = (
        _Headers(island.load, island.bus[island.bus.index.isin(accounted_for.index)]),
        _Headers(loads.drop(islands.unsupplied("load").index), accounted_for),
    )
    left_out_mw = np.zeros(len(series.time))
    for name in datasets:
        for header, mw in series.megawatts(name).items():
            if not any(any(scope.find(header)) for scope in scopes):
                left_out_mw += np.abs(mw.to_numpy())
    return 1e3 * float(left_out_mw.max()) * load.scale * (1 + load.growth)


def _served(net: Net, bus: int) -> set[int]:
    """Return a bus, and if it has no load of its own the buses behind its service transformers."""
    if bus in integers(net.load, "bus"):
        return {bus}
    return {bus, *net.trafo.lv_bus[(net.trafo.hv_bus == bus) & (net.trafo.vn_lv_kv < 1)]}


def _loads_of(net: Net, headers: _Headers, header: str) -> list[int]:
    """Return the loads that a column names, or those that its bus serves. A bus that serves none gets a new load."""
    loads, buses = headers.find(header)
    load_buses = set(net.load.bus[list(loads)]) if loads else set()
    if len(buses) > 1 or len(load_buses) > 1 or (buses and not load_buses <= _served(net, *buses)):
        raise LmvError(
            f"The metered column `{header}` matches several loads or buses. Head it load:<index> or bus:<index>."
        )
    if loads or not buses:
        return sorted(loads)
    served = net.load.index[net.load.bus.isin(_served(net, *buses))]
    return served.tolist() or [pandapower.create_load(net, *buses, 0.0, name=header)]


def _matched_columns(
    net: Net, headers: _Headers, load: Load, setting: str, series: Provider, warnings: list[str]
) -> list[tuple[list[int], FloatArray]]:
    """Return the loads and the MW of each column of a setting that matches, and warn of the others."""
    matched, strays, metered_by = [], [], dict[int, object]()
    for header, mw in (column for name in getattr(load, setting) for column in series.megawatts(name).items()):
        if not (loads := _loads_of(net, headers, str(header))):
            strays.append(f"`{header}`")
        elif taken := [metered_by[index] for index in loads if index in metered_by]:
            raise LmvError(f"load.{setting}: the columns `{taken[0]}` and `{header}` meter the same load. Remove one.")
        else:
            metered_by |= dict.fromkeys(loads, header)
            matched.append((loads, mw.to_numpy()))
    if strays and not matched:
        raise LmvError(
            f"load.{setting}: no column, such as {listing(strays, 3)}, is the name of a load or a bus. Rename them, "
            "or head them bus:<index>."
        )
    if strays:
        columns = counted(len(strays), "column")
        warnings.append(f"load.{setting}: no load or bus of this feeder matches {columns}: {listing(strays)}.")
    return matched


def apply_meters(
    net: Net, supplied: IntArray, load: Load, profiles: Profiles, warnings: list[str]
) -> tuple[IntArray, IntArray]:
    """Return each load's real and reactive profile, or NONE. A metered load's nameplate becomes its meter's share."""
    if not load.metered:
        return np.full(len(net.load), NONE), np.full(len(net.load), NONE)
    headers = _Headers(net.load, net.bus.loc[supplied])
    real = _matched_columns(net, headers, load, "metered_kw", profiles.series, warnings)
    reactive = _matched_columns(net, headers, load, "metered_kvar", profiles.series, warnings)
    table = net.load
    p_mw, q_mvar = (numbers(table, power) * numbers(table, "scaling") for power in ("p_mw", "q_mvar"))
    p_share, q_share, scaling = (numbers(table, column).copy() for column in ("p_mw", "q_mvar", "scaling"))
    p_profile, q_profile = np.full((2, len(table)), NONE)
    for loads, mw in real:
        at = table.index.get_indexer(loads)
        q_per_p = q_mvar[at].sum() / p_mw[at].sum() if p_mw[at].sum() else np.nan
        q_per_p = np.tan(np.arccos(load.power_factor)) if load.power_factor else q_per_p
        p_profile[at] = q_profile[at] = profiles.add(mw)
        p_share[at], q_share[at], scaling[at] = _shares(p_mw[at]), q_per_p * _shares(p_mw[at]), 1.0
    for loads, mvar in reactive:
        if (p_profile[at := table.index.get_indexer(loads)] == NONE).any():
            names = listing(f"load:{index}" for index in loads)
            raise LmvError(f"load.metered_kvar: {names} has kVAr but no kW. Add it to metered_kw.")
        q_profile[at], q_share[at] = profiles.add(mvar), _shares(p_mw[at])
    if (unknown := np.isnan(q_share)).any():
        names = listing(table.name[index] or f"load:{index}" for index in table.index[unknown])
        if p_mw.sum() <= 0:
            raise LmvError(f"{names}: metered in kW alone, with no nameplate power factor. Set load.power_factor.")
        q_share[unknown] = p_share[unknown] * q_mvar.sum() / p_mw.sum()
        warnings.append(
            f"{names}: metered in kW alone, with no nameplate, so the feeder's power factor of "
            f"{p_mw.sum() / np.hypot(p_mw.sum(), q_mvar.sum()):.2f} is used. load.power_factor sets another."
        )
    table["p_mw"], table["q_mvar"], table["scaling"] = p_share, q_share, scaling
    return p_profile, q_profile


def _shares(nameplate_mw: FloatArray) -> FloatArray:
    """Return each load's share of the meter that they have in common."""
    size = np.abs(nameplate_mw) if nameplate_mw.any() else np.ones(len(nameplate_mw))
    return size / size.sum()
