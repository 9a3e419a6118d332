"""Violated limits, as a verdict names them."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from models.arrays import BoolArray, FloatArray
from models.network.interface import Network
from tasks.study.context import Context
from tasks.study.figures import Violation


def overloads(network: Network, loading: FloatArray, chosen: BoolArray, year: int) -> list[Violation]:
    """Return the chosen branches, the most loaded first. `loading` is by branch, as a share of its rating."""
    label, name = network.branches.label, network.branches.name
    return [
        Violation(kind="overload", asset=str(label[k]), name=str(name[k]), peak=100 * float(loading[k]), year=year)
        for k in np.flatnonzero(chosen)[np.argsort(-loading[chosen], kind="stable")]
    ]


def off_voltage(network: Network, voltage_pu: FloatArray, violation_pu: FloatArray, year: int) -> list[Violation]:
    """Return the buses outside their limits, the furthest first. Both arrays are by ([under, over], bus)."""
    side, bus = np.nonzero(violation_pu > 0)
    return [
        Violation(
            kind="overvoltage" if side[k] else "undervoltage",
            asset=f"bus:{network.buses.label[bus[k]]}",
            name=str(network.buses.name[bus[k]]),
            peak=float(voltage_pu[side[k], bus[k]]),
            year=year,
        )
        for k in np.argsort(-violation_pu[side, bus], kind="stable")
    ]


class VoltageExtremes:
    """The lowest and highest voltage of each bus over the hours added so far, and its violations."""

    def __init__(self, network: Network) -> None:
        self.network, self._most = network, np.full((2, 2, len(network.sites)), np.nan)

    def add(self, voltage_pu: FloatArray, violation_pu: FloatArray) -> None:
        """Add some hours. Both arrays are by (site, hour), and an undervoltage is negative."""
        by_site = [[-np.fmin.reduce(pu, axis=1), np.fmax.reduce(pu, axis=1)] for pu in (voltage_pu, violation_pu)]
        self._most = np.fmax(self._most, by_site)

    @property
    def voltage_pu(self) -> FloatArray:
        """By ([lowest, highest], bus)."""
        return np.abs(self.network.sites.worst(self._most[0].T).T)

    @property
    def violation_pu(self) -> FloatArray:
        """By ([under, over], bus)."""
        return np.fmax(self.network.sites.worst(self._most[1].T).T, 0.0)

    def worst(self, buses: BoolArray, year: int) -> list[Violation]:
        """Return the worst undervoltage and the worst overvoltage among these buses."""
        violations = off_voltage(self.network, self.voltage_pu, self.violation_pu * buses, year)
        return list({violation.kind: violation for violation in reversed(violations)}.values())


def voltage_needs(context: Context, scan: xr.Dataset, year: int) -> list[Violation]:
    """Return the worst undervoltage and the worst overvoltage of a scanned year."""
    hourly = [np.nan_to_num(scan[name].to_numpy()) for name in ("undervoltage_pu", "overvoltage_pu")]
    if not (worst_hours := [pu.argmax() for pu in hourly if pu.any()]):
        return []
    extremes = VoltageExtremes(context.network)
    for point, _ in context.points(np.unique(worst_hours)):
        extremes.add(point.voltage_pu, point.violation_pu)
    return extremes.worst(context.scope.buses, year)


def out_of_scope(context: Context, scan: xr.Dataset, year: int) -> list[Violation]:
    """Return every violation of a scanned year that `scope` leaves out of the needs."""
    if context.scope.is_whole:
        return []
    network, scope = context.network, context.scope
    rating_a = scan.ampacity_a.to_numpy()
    excess_a = scan.max_overload_a.to_numpy() if "max_overload_a" in scan else scan.peak_current_a.to_numpy() - rating_a
    overloaded = (scan.hours_overloaded.to_numpy() > 0) & ~scope.branches
    voltage_pu = np.array([scan.node_min_voltage_pu, scan.node_max_voltage_pu])
    violation_pu = np.array([scan.node_undervoltage_pu, scan.node_overvoltage_pu]) * ~scope.buses
    loading = 1 + np.where(overloaded, excess_a, 0.0) / rating_a
    return overloads(network, loading, overloaded, year) + off_voltage(network, voltage_pu, violation_pu, year)


def first_of_each(violations: Iterable[Violation]) -> list[Violation]:
    """Keep the first violation of each kind at each asset."""
    first: dict[tuple[str, str], Violation] = {}
    for violation in violations:
        first.setdefault((violation.kind, violation.asset), violation)
    return list(first.values())
