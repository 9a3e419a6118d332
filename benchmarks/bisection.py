"""Hosting capacity the plain way: bisection on a power flow, for one bus and hour at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand, hour_blocks
from models.network.interface import Network

LEAST_KW, MOST_KW = 2.0, 200_000.0


class Flow(NamedTuple):
    """What one power flow shows. Loading is a share of each conductor's rating."""

    loading: FloatArray
    voltage_pu: FloatArray
    held_pu: FloatArray  # with the controls as they stood before the connection
    import_kw: float


class Criteria(NamedTuple):
    voltage_pu: tuple[float, float] = (0.95, 1.05)
    voltage_change: float | None = 0.03
    reverse_flow: bool = True
    growth: float = 1e-6  # of an existing violation, that is taken for the solver's error

    def broken(self, before: Flow, after: Flow | None) -> str:
        """Name a criterion that the connection breaks, if there is one."""
        if after is None:
            return "no_solution"
        low, high = self.voltage_pu
        broken: dict[str, Any] = {
            "thermal": after.loading > np.maximum(1.0, before.loading * (1 + self.growth)),
            "undervoltage": after.voltage_pu < np.minimum(low, before.voltage_pu * (1 - self.growth)),
            "overvoltage": after.voltage_pu > np.maximum(high, before.voltage_pu * (1 + self.growth)),
            "voltage_change": np.abs(after.held_pu - before.voltage_pu) > (self.voltage_change or np.inf),
            "reverse_flow": not self.reverse_flow and after.import_kw < min(0.0, before.import_kw),
        }
        return next((name for name, where in broken.items() if np.any(where)), "")


def bisect(flow: Callable[[float], Flow | None], criteria: Criteria, share: float, kw: float) -> tuple[float, str]:
    """Return the most kW that fit, within that share or so many kW, and what stops more. It halves the logarithm."""
    before, low, high, criterion = flow(0.0), LEAST_KW, MOST_KW, "none"
    assert before is not None
    while high - low > max(share * low, kw):
        if broken := criteria.broken(before, flow(middle := (low * high) ** 0.5)):
            high, criterion = middle, broken
        else:
            low = middle
    return low * (low > LEAST_KW), criterion


def fits(network: Network, demand: Demand, hours: IntArray, buses: IntArray, injected_kw: FloatArray) -> BoolArray:
    """Tell for each bus and hour whether the default criteria hold in lmv's own power flow, at its full precision."""
    verdicts = np.zeros(len(hours), bool)
    for trials in hour_blocks(np.arange(len(hours)), network.size) if len(hours) else ():
        at_bus, when = network.sites.owner[:, None] == buses[trials], hours[trials]
        der = np.array([at_bus * injected_kw[trials] / 1e3 / at_bus.sum(axis=0), 0 * at_bus])
        before, after = network.operate(demand, when), network.operate(demand, when, der)
        held_pu = network.operate(demand, when, der, held=before.settings).voltage_pu
        for k, trial in enumerate(trials):
            was, now = (
                Flow(point.current_a[:, k] / point.rating_a[:, 0], point.voltage_pu[:, k], held_pu[:, k], 0.0)
                for point in (before, after)
            )
            verdicts[trial] = after.solved[k] and not Criteria().broken(was, now)
    return verdicts


class OpenDssFlows:
    """A compiled model with a load of constant power that can be moved to any bus. Every bus must be grounded."""

    def __init__(self, dss: Any, rating_a: dict[str, float] | None = None) -> None:
        """`rating_a` is by the element's name, without its class. By default only the lines' own ratings count."""
        self.dss, self._phases = dss, [1]
        for phase in (1, 2, 3):
            bus = f"{dss.Circuit.AllBusNames()[0]}.{phase}"
            dss.Text.Command(
                f"new load.new{phase} bus1={bus} phases=1 kv=100 kw=0 pf=1 status=fixed vminpu=.4 vmaxpu=2"
            )
        dss.Solution.SolveNoControl()
        ratings, elements = [], dss.PDElements
        for name in elements.AllNames():
            dss.Circuit.SetActiveElement(name)
            element, (kind, short) = dss.CktElement, name.lower().split(".", 1)
            stated = element.NormalAmps() if kind == "line" else np.inf
            rating = np.full((element.NumTerminals(), element.NumConductors()), np.inf)
            if kind != "capacitor":
                rating[: 2 if kind == "line" else 1, : element.NumPhases()] = (rating_a or {}).get(short, stated)
            ratings.append(rating.ravel())
        self._rating_a = np.concatenate(ratings)

    def at(self, bus: str) -> None:
        dss = self.dss
        dss.Circuit.SetActiveBus(bus)
        self._phases, kv = [node for node in dss.Bus.Nodes() if node <= 3], dss.Bus.kVBase()
        for phase in self._phases:
            dss.Text.Command(f"edit load.new{phase} bus1={bus}.{phase} kv={kv}")

    def from_here(self, sign: int) -> Callable[[float], Flow | None]:
        """Solve the present hour. Return the power flow for so many kW of load, or with a `sign` of 1 of generation."""
        dss = self.dss
        self._solve(0.0, "static")
        taps = [dss.RegControls.TapNumber() for _ in dss.RegControls]
        steps = [dss.Capacitors.States() for _ in dss.Capacitors]
        live = np.array(dss.Circuit.AllBusMagPu()) > 0.3
        has_inverters = dss.PVsystems.Count() > 0

        def flow(kw: float) -> Flow | None:
            held = self._solve(-sign * kw, "off")
            held_pu = np.array(dss.Circuit.AllBusMagPu())[live]
            solved = self._solve(-sign * kw, "static") and held
            amps = np.abs(np.array(dss.PDElements.AllCurrents()).view(complex))
            voltage_pu, import_kw = np.array(dss.Circuit.AllBusMagPu())[live], -dss.Circuit.TotalPower()[0]
            for _, tap in zip(dss.RegControls, taps, strict=True):
                dss.RegControls.TapNumber(tap)
            for _, on in zip(dss.Capacitors, steps, strict=True):
                if dss.Capacitors.States() != on:
                    dss.Text.Command(f"edit capacitor.{dss.Capacitors.Name()} states={on}")
                    dss.Text.Command(f"{'close' if any(on) else 'open'} capacitor.{dss.Capacitors.Name()} 1")
            if has_inverters:
                self._solve(0.0, "static")
            return Flow(amps / self._rating_a, voltage_pu, held_pu, import_kw) if solved else None

        return flow

    def _solve(self, load_kw: float, controls: str) -> bool:
        for phase in (1, 2, 3):
            self.dss.Loads.Name(f"new{phase}")
            self.dss.Loads.kW(load_kw / len(self._phases) * (phase in self._phases))
        self.dss.Text.Command(f"set controlmode={controls}")
        try:
            self.dss.Solution.SolveSnap()
        except self.dss.DSSException:  # the controls found no rest
            return False
        return bool(self.dss.Solution.Converged())
