"""The hosting capacity of every primary bus of published feeders, against bisection."""

import resource
import time
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from benchmarks import phases
from benchmarks.bisection import Criteria, Flow, OpenDssFlows, bisect
from benchmarks.measuring import Row, faster
from models.arrays import FloatArray, IntArray
from tasks.stages import hosting
from tasks.study.context import Context

CHECKED, TIMED_HOURS, TIMED_BUSES = 400, 4, 5  # pairs of bus and hour; and the sample on which OpenDSS is timed
CRITERIA = Criteria()


def against_bisection(*names: str) -> Iterator[Row]:
    for name in names or ("EPRI ckt5", "IEEE 8500"):
        context = phases._ingested(name, hosting={})
        hosting.capacity_in(context, np.arange(16), np.arange(2), hosting.LOAD, exact=False)  # compiles the kernels
        started, plan = time.process_time(), hosting.layout(context)
        arrays = plan.allocate()
        for part in plan.blocks():
            hosting.fill(context, plan, arrays, part)
        ours_s, peak_mb = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        yield from report(name, context, plan.dataset(arrays), plan.hours, ours_s, peak_mb)


def report(
    name: str, context: Context, result: xr.Dataset, hours: IntArray, ours_s: float, peak_mb: float
) -> Iterator[Row]:
    work = f"Hosting capacity for load and generation, {name}, {result.sizes['node']:,} buses in {len(hours)} hours"
    random = np.random.default_rng(0)
    row, column = (random.integers(result.sizes[dim], size=CHECKED) for dim in ("time", "node"))
    ours_kw = np.array([result[f"{kind}_kw"].to_numpy()[row, column] for kind in hosting.SIGNS])
    buses = np.searchsorted(context.network.buses.label, result.node.to_numpy()[column])
    exact_kw = [
        [
            bisect(_own_flow(context, hour, bus, sign), CRITERIA, 0.001, 0.01)[0]
            for hour, bus in zip(hours[row], buses, strict=True)
        ]
        for sign in hosting.SIGNS.values()
    ]
    yield _errors(work, "bisection on the exact power flow", ours_kw, np.array(exact_kw))

    rows, columns = row[:TIMED_HOURS], column[:TIMED_BUSES]
    sample = result.isel(time=rows, node=columns)
    if not context.network.controls.regulators:  # OpenDSS's rest anywhere in their bands, so its answers differ
        ours_kw = np.stack([sample[f"{kind}_kw"] for kind in hosting.SIGNS], axis=-1)
        theirs_kw = _in_opendss(name, context, hours[rows], sample, 1e-9, 0.001, 0.01)[1]
        yield _errors(work, "bisection in OpenDSS", ours_kw, theirs_kw)
    each_s, _ = _in_opendss(name, context, hours[rows], sample, 1e-6, 0.02, 10.0)
    yield faster(work, "bisection in OpenDSS", ours_s, each_s * result.load_kw.size, 200)
    yield Row(f"{work}, memory", ours=f"{peak_mb:,.0f} MB", target="under 2 GB", met=peak_mb < 2000)


def _errors(work: str, against: str, ours_kw: FloatArray, exact_kw: FloatArray) -> Row:
    high, low = ours_kw > 1.005 * exact_kw, ours_kw < exact_kw - np.maximum(0.02 * exact_kw, 10)
    error = (ours_kw / np.maximum(exact_kw, 1) - 1)[exact_kw > 500]
    shown = f"{high.sum()} too high and {low.sum()} too low of {high.size}"
    shown += f"; above 500 kW, {error.min():+.2%} to {error.max():+.2%}"
    return Row(f"{work}, errors", against, shown, target="−2% or 10 kW, +0.5%", met=not (high | low).any())


def _own_flow(context: Context, hour: int, bus: int, sign: int) -> Callable[[float], Flow | None]:
    network, demand, hours = context.network, context.case.demand, np.array([hour])
    settings, at_bus = network.operate(demand, hours).settings, network.sites.owner == bus

    def flow(kw: float) -> Flow | None:
        der = np.zeros((2, len(at_bus), 1))
        der[0, at_bus] = sign * kw / 1e3 / at_bus.sum()
        held = point = network.operate(demand, hours, der)
        if (point.settings != settings).any():
            held = network.operate(demand, hours, der, held=settings)
        if not (point.solved & held.solved).all():
            return None
        return Flow(point.current_a / point.rating_a, point.voltage_pu, held.voltage_pu, 1e3 * point.imported[0, 0])

    return flow


def _in_opendss(
    name: str, context: Context, hours: IntArray, sample: xr.Dataset, tolerance_pu: float, share: float, kw: float
) -> tuple[float, FloatArray]:
    """Return the seconds for one bus and hour, and kW by (hour, bus, [load, generation])."""
    dss, branches = phases._opendss(name), context.network.branches
    dss.Solution.Convergence(tolerance_pu)
    flows = OpenDssFlows(dss, dict(zip(np.char.lower(branches.name).tolist(), branches.ampacity_a, strict=True)))
    criteria, spent, answers = CRITERIA._replace(growth=max(CRITERIA.growth, 10 * tolerance_pu)), 0.0, []
    for hour in hours:
        dss.Solution.DblHour(hour + 1.0)
        for bus in sample.node_name.to_numpy():
            flows.at(bus)
            for sign in hosting.SIGNS.values():
                flow, started = flows.from_here(sign), time.process_time()
                answers.append(bisect(flow, criteria, share, kw)[0])
                spent += time.process_time() - started
    return spent / sample.load_kw.size, np.reshape(answers, (*sample.load_kw.shape, 2))
