"""Matching columns of metered power to the loads of a network."""

from collections import defaultdict

import numpy as np
import pandapower
import pandas as pd

from models.arrays import IntArray
from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.schema import Load
from tasks.inputs.loads.profiles import NONE, Profiles
from tasks.inputs.network.tables import Net, integers, numbers, texts
from tasks.inputs.tabular.notation import tidy


class _Matcher:
    """A column names a load; else a bus, and so the loads on it or behind its service transformer."""

    def __init__(self, net: Net, supplied: IntArray) -> None:
        self.net = net
        self.loads: dict[str, set[int]] = defaultdict(set)
        self.buses: dict[str, set[int]] = defaultdict(set)
        for index, name in zip(net.load.index, texts(net.load, "name"), strict=True):
            for key in {tidy(name), f"load.{tidy(name)}", f"load:{index}"} - {"", "load."}:
                self.loads[key].add(index)
        table = net.bus.loc[supplied]
        for index, name in zip(table.index, map(tidy, texts(table, "name")), strict=True):
            for key in {name, f"bus{name}", f"node{name}", name.removeprefix("bus"), f"bus:{index}"} - {
                "",
                "bus",
                "node",
            }:
                self.buses[key].add(index)
        if not any(character.isdigit() for name in texts(table, "name") for character in name):
            self.buses |= {f"{word}{index}": {index} for index in table.index for word in ("", "bus", "node")}

    def loads_of(self, header: str) -> list[int]:
        """A bus with no load at all gets a new one."""
        key = _without_unit(header)
        loads, buses = self.loads.get(key, set()), self.buses.get(key, set())
        at = self.net.load.bus
        if (
            len(buses) > 1
            or (len(loads) > 1 and at[list(loads)].nunique() > 1)
            or (loads and buses and not set(at[list(loads)]) <= self._served(*buses))
        ):
            raise LmvError(
                f"The metered column `{header}` matches several loads or buses. Head it load:<index> or bus:<index>."
            )
        if loads or not buses:
            return sorted(loads)
        (bus,) = buses
        if not len(served := at.index[at.isin(self._served(bus))]):
            return [pandapower.create_load(self.net, bus, 0.0, name=header)]
        return served.tolist()

    def _served(self, bus: int) -> set[int]:
        if bus in integers(self.net.load, "bus"):
            return {bus}
        trafo = self.net.trafo
        return {bus, *trafo.lv_bus[(trafo.hv_bus == bus) & (trafo.vn_lv_kv < 1)]}


def _without_unit(header: str) -> str:
    key = tidy(header)
    for unit in ("kvarh", "mvarh", "kvar", "mvar", "kwh", "mwh", "kw", "mw"):
        for written in (f"({unit})", f"[{unit}]", unit):
            if key.endswith(written) and key != written:
                return key.removesuffix(written)
    return key


def _columns(
    names: tuple[str, ...], profiles: Profiles, matcher: _Matcher, setting: str
) -> tuple[list[tuple[list[int], np.ndarray]], list[str]]:
    """The loads and the values of each column that matches, and a warning of the others."""
    matched, strays = [], []
    owner: dict[int, object] = {}
    for name in names:
        for header, values in profiles.series.megawatts(name).items():
            if not (loads := matcher.loads_of(str(header))):
                strays.append(f"`{header}`")
                continue
            if taken := [owner[load] for load in loads if load in owner]:
                raise LmvError(
                    f"load.{setting}: the columns `{taken[0]}` and `{header}` meter the same load. Remove one."
                )
            owner |= dict.fromkeys(loads, header)
            matched.append((loads, values.to_numpy()))
    if strays and not matched:
        raise LmvError(
            f"load.{setting}: no column, such as {listing(strays, 3)}, is the name of a load or a bus. Rename them, "
            "or head them bus:<index>."
        )
    return matched, [
        f"load.{setting}: no load or bus of this feeder matches {counted(len(strays), 'column')}: {listing(strays)}."
    ] * bool(strays)


def apply_meters(net: Net, supplied: IntArray, load: Load, profiles: Profiles) -> tuple[IntArray, IntArray, list[str]]:
    """By load, its real and reactive profile or NONE; and warnings. A metered load's nameplate becomes its share."""
    if not load.metered:
        return np.full(len(net.load), NONE), np.full(len(net.load), NONE), []
    matcher = _Matcher(net, supplied)
    real, warnings = _columns(load.metered_kw, profiles, matcher, "metered_kw")
    reactive, more = _columns(load.metered_kvar, profiles, matcher, "metered_kvar")
    table = net.load
    nameplate = pd.DataFrame(
        {power: numbers(table, power) * numbers(table, "scaling") for power in ("p_mw", "q_mvar")}, table.index
    )
    p_profile, q_profile = pd.Series(NONE, table.index), pd.Series(NONE, table.index)

    def shares(loads: list[int]) -> np.ndarray:
        size = nameplate.p_mw[loads].abs().to_numpy()
        return size / size.sum() if size.sum() else np.full(len(loads), 1 / len(loads))

    for loads, values in real:
        p_mw, q_mvar = nameplate.loc[loads].sum()
        of_nameplate = q_mvar / p_mw if p_mw else np.nan
        q_per_p = np.tan(np.arccos(load.power_factor)) if load.power_factor else of_nameplate
        p_profile[loads] = q_profile[loads] = profiles.add(values)
        table.loc[loads, "p_mw"], table.loc[loads, "q_mvar"], table.loc[loads, "scaling"] = (
            shares(loads),
            q_per_p * shares(loads),
            1.0,
        )
    for loads, values in reactive:
        if (p_profile[loads] == NONE).any():
            raise LmvError(
                f"load.metered_kvar: {listing(f'load:{label}' for label in loads)} has kVAr but no kW. "
                "Add it to metered_kw."
            )
        q_profile[loads], table.loc[loads, "q_mvar"] = profiles.add(values), shares(loads)
    if len(unknown := table.index[table.q_mvar.isna()]):
        names = listing(table.name[label] or f"load:{label}" for label in unknown)
        p_mw, q_mvar = nameplate.sum()
        if p_mw <= 0:
            raise LmvError(f"{names}: metered in kW alone, with no nameplate power factor. Set load.power_factor.")
        table.loc[unknown, "q_mvar"] = table.p_mw[unknown] * q_mvar / p_mw
        more.append(
            f"{names}: metered in kW alone, with no nameplate, so the feeder's power factor of "
            f"{p_mw / np.hypot(p_mw, q_mvar):.2f} is used. load.power_factor sets another."
        )
    return p_profile.to_numpy(), q_profile.to_numpy(), warnings + more
