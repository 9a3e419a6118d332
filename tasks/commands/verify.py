"""Solving stored hours again, on another engine and on pandapower or OpenDSS, and measuring the differences."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.errors import LmvError
from models.network.costs import dispatch_prices, objective
from models.network.interface import PricedHours
from models.status import NO_ANSWER, HourStatus
from tasks.commands.work import stored_context
from tasks.stages.procure import purchases, stored_der, stored_prices
from tasks.store.freshness import FeederStatus, State
from tasks.store.workspace import Workspace
from tasks.study import audit, probes
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.phases import by_member
from tasks.study.stages import VERDICT_STAGES

LMV_FLOOR = 0.01  # an LMV below this share of the hour's largest is compared as if it were that large


class Check(NamedTuple):
    name: str
    tolerance: float
    unit: str


OVERLOAD = Check("overload", 0.01, "A")
VOLTAGE = Check("lowest voltage", 1e-5, "p.u.")
LMV = Check("LMV", 1e-4, "relative")
PROBED_LMV = Check("LMV, by a probe", probes.TOLERANCE, "relative")
OBJECTIVE = Check("Opt3 objective", 1e-3, "relative")
LEFT = Check("overload left by DER", 0.1, "A")
VOLTAGE_LEFT = Check("violation left by DER", 1e-4, "p.u.")


@dataclass
class CheckResult:
    feeder: str
    check: Check
    against: str
    values: list[float] = field(default_factory=list)

    @property
    def largest(self) -> float:
        """Infinite if the other side had no answer."""
        return float(np.nan_to_num(self.values, nan=np.inf, posinf=np.inf).max())

    @property
    def passes(self) -> bool:
        return self.largest <= self.check.tolerance


def other_engine(context: Context) -> str:
    """By phase there is only one engine, so the LMVs are probed in OpenDSS as well."""
    return "highs" if context.settings.engine == "native" and context.network.sites.phase is None else "native"


def verify_feeder(workspace: Workspace, feeder: FeederStatus, engine: str | None, count: int) -> list[CheckResult]:
    """Solve up to `count` hours again: the peak, one of each status, and the rest spread over the overloaded hours."""
    for name in VERDICT_STAGES:
        if (state := feeder.stages[name].state) not in (State.FRESH, State.NEEDS_COST):
            raise LmvError(f"{name} is {state}, so there is nothing current to verify. Run `lmv run` first.")
    context = stored_context(workspace, feeder.name, feeder.entry, feeder.cache_keys)
    priced = feeder.stages["price"].state is State.FRESH
    differences: dict[tuple[Check, str], CheckResult] = {}
    for part, rows in context.by_variant(hours := _chosen_hours(context, priced, count)):
        verifier = _Verifier(part, engine or other_engine(context))
        for hour in hours[rows]:
            for check, against, value in verifier.compare(int(hour), priced):
                differences.setdefault((check, against), CheckResult(feeder.name, check, against)).values.append(value)
    return list(differences.values())


def _chosen_hours(context: Context, priced: bool, count: int) -> IntArray:
    scan = context.result("scan")
    answered = np.flatnonzero(~np.isin(scan.status, NO_ANSWER))
    by_loading = answered[np.argsort(-scan.max_loading_percent.to_numpy()[answered], kind="stable")]
    statuses = [scan.status.to_series()]
    if priced:
        statuses += [row.to_series() for row in context.result("procure").status]
    kinds = [
        context.case.time.get_indexer(status[~status.isin(NO_ANSWER)].drop_duplicates().index) for status in statuses
    ]
    pool = by_loading[np.isin(by_loading, context.hours_of_need)] if len(context.hours_of_need) else by_loading
    spread = pool[np.linspace(0, len(pool) - 1, min(count, len(pool))).astype(int)]
    unusual = [hour for hour in np.concatenate(kinds[::-1]) if hour in pool]
    return np.array(list(dict.fromkeys([*spread[:1], *unusual, *spread, *by_loading[:count]]))[:count], int)


def _summed_loads(case: Case, hour: int, root_voltage_pu: float, der: FloatArray | None = None) -> audit.Replay:
    """An asset with no model carries the sum of the loads below it, and is held to the lowest of its ratings."""
    demand, branches = case.demand, case.network.branches
    power = np.zeros(len(case.network.buses.label), complex) if der is None else -(der[0] + 1j * der[1])
    shapes = demand.profiles[:, hour]
    np.add.at(
        power, demand.node, demand.p_mw * shapes[demand.p_profile] + 1j * demand.q_mvar * shapes[demand.q_profile]
    )
    for parent, child in zip(branches.from_bus[::-1], branches.to_bus[::-1], strict=True):  # children come last
        power[parent] += power[child]
    rating_a = np.min([state.branches.ampacity_a for state in case.states], axis=0)
    return audit.Replay(np.abs(power[branches.to_bus]) / branches.mva_per_a, np.ones(len(power)), rating_a)


class _Verifier:
    def __init__(self, context: Context, engine: str) -> None:
        self.context, self.network, has_model = context, context.network, not context.case.figures.no_network
        self.name = engine if has_model else "native"  # the only engine of an asset with no model
        self.auditor = audit.auditor(context.case) if has_model else "sum of loads"
        self.replay = audit.replay if has_model else _summed_loads
        self.other = replace(context, settings=context.settings.model_copy(update={"engine": engine}))
        self.engine = self.other.engine = self.network.engine(engine, context.case.demand, screen=False)

    def compare(self, hour: int, priced: bool) -> Iterator[tuple[Check, str, float]]:
        context, time, hours = self.context, self.context.case.time[hour], np.array([hour])
        scan = context.result("scan").isel(time=hour)
        stored = by_member(self.network.conductors, scan, "overload_a")
        yield OVERLOAD, self.name, _largest(self.engine.operate(hours).overload_a[:, 0] - stored)
        theirs = self.replay(context.case, hour, float(scan.root_voltage_pu))
        yield OVERLOAD, self.auditor, audit.largest_difference(self._overload(theirs), stored) if theirs else np.nan
        yield (
            VOLTAGE,
            self.auditor,
            abs(np.nanmin(theirs.voltage_pu) - float(scan.min_voltage_pu)) if theirs else np.nan,
        )
        if not priced or time not in context.result("price").indexes["time"]:
            return
        before = stored_prices(context, hours)
        if not np.isfinite(before.lmv).all():
            return
        again = self.engine.prices(hours, before.root_price, context.penalties).lmv
        size = np.maximum(np.abs(again), max(LMV_FLOOR * np.abs(again).max(), 1e-6))
        yield LMV, self.name, _largest((again - before.lmv) / size)
        for error in probes.lmv_errors(context.case, before, size):
            yield PROBED_LMV, self.auditor, error
        if time in context.result("procure").indexes["time"]:
            for name in context.settings.scenarios:
                yield from self._compare_procurement(before, context.result("procure").sel(scenario=name, time=time))

    def _compare_procurement(self, before: PricedHours, bought: xr.Dataset) -> Iterator[tuple[Check, str, float]]:
        if int(bought.status) in NO_ANSWER:
            return
        case, name, root_pu = self.context.case, str(bought.scenario.item()), float(bought.root_voltage_pu)
        der = stored_der(self.context, bought)
        theirs, left = self.replay(case, int(before.hours[0]), root_pu, der), float(bought.unrelieved_a)
        yield LEFT, self.auditor, abs(np.nan_to_num(self._overload(theirs)).max() - left) if theirs else np.nan
        if "unrelieved_pu" in bought:
            yield (
                VOLTAGE_LEFT,
                self.auditor,
                abs(self._violation(theirs) - float(bought.unrelieved_pu)) if theirs else np.nan,
            )
        (again,) = purchases(self.other, before, name)
        if again is None:
            yield OBJECTIVE, self.name, np.nan
            return
        yield LEFT, self.name, abs(again.unrelieved_a.max() - left)
        if int(bought.status) == HourStatus.UNRELIEVED:  # its objective is the relief, which was just compared
            return
        prices = dispatch_prices(
            case.operate(before.hours), before.root_price[:, 0], before.lmv[..., 0], before.penalties
        )
        stored = objective(*prices, der, case.operate(before.hours, der[..., None], np.array([root_pu])))
        after = case.operate(before.hours, again.der[..., None], np.array([again.root_voltage_pu]))
        yield OBJECTIVE, self.name, abs(objective(*prices, again.der, after) - stored) / max(abs(stored), 1.0)

    def _violation(self, replay: audit.Replay) -> float:
        return audit.largest_difference(replay.voltage_pu, np.clip(replay.voltage_pu, *self.network.voltage_limits_pu))

    def _overload(self, replay: audit.Replay) -> FloatArray:
        return np.maximum(replay.current_a - replay.rating_a, 0.0)


def _largest(differences: FloatArray) -> float:
    return float(np.abs(differences).max(initial=0.0))
