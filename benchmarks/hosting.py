"""The hosting capacity of every primary bus of published feeders, against bisection."""

import resource
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import xarray as xr

from benchmarks import phases
from benchmarks.bisection import MOST_KW, Criteria, OpenDssFlows, bisect, fits
from benchmarks.measuring import Row, faster
from models.arrays import FloatArray, IntArray
from tasks.stages import hosting
from tasks.study.context import Context

CHECKED, TIMED_HOURS, TIMED_BUSES = 3000, 4, 5  # pairs of bus and hour; and the sample on which OpenDSS is timed
CRITERIA, CORES = Criteria(), 2


def against_bisection(*names: str) -> Iterator[Row]:
    for name in names or ("EPRI ckt5", "IEEE 8500"):
        context = phases._ingested(name)
        hosting.capacity_in(context, np.arange(16), np.arange(2), hosting.LOAD)  # compiles the kernels
        started, plan = time.process_time(), hosting.layout(context)
        arrays = plan.allocate()
        with ThreadPoolExecutor(CORES) as workers:  # as in a run; the time and the memory are those of both together
            list(workers.map(partial(hosting.fill, context, plan, arrays), plan.blocks()))
        ours_s, peak_mb = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        yield from report(name, context, plan.dataset(arrays), plan.hours, ours_s, peak_mb)


def report(
    name: str, context: Context, result: xr.Dataset, hours: IntArray, ours_s: float, peak_mb: float
) -> Iterator[Row]:
    work = f"Hosting capacity for load and generation, {name}, {result.sizes['node']:,} buses in {len(hours)} hours"
    random = np.random.default_rng(0)
    row, column = (random.integers(result.sizes[dim], size=CHECKED) for dim in ("time", "node"))
    buses, high, low = np.searchsorted(context.network.buses.label, result.node.to_numpy()[column]), 0, 0
    holds = partial(fits, context.network, context.case.demand, hours[row], buses)
    for kind, sign in hosting.SIGNS.items():
        kw = np.minimum(result[f"{kind}_kw"].to_numpy()[row, column], MOST_KW)
        high += (~holds(sign * kw / 1.005)).sum()
        low += (holds(sign * np.maximum(kw / 0.98, kw + 10)) & (kw < MOST_KW)).sum()
    yield _errors(work, "the exact power flow, at both ends of the tolerance", high, low, 2 * CHECKED)

    rows, columns = row[:TIMED_HOURS], column[:TIMED_BUSES]
    sample = result.isel(time=rows, node=columns)
    if not context.network.controls.regulators:  # OpenDSS's rest anywhere in their bands, so its answers differ
        ours_kw = np.stack([sample[f"{kind}_kw"] for kind in hosting.SIGNS], axis=-1)
        theirs_kw = _in_opendss(name, context, hours[rows], sample, 1e-9, 0.001, 0.01)[1]
        high, low = (ours_kw > 1.005 * theirs_kw).sum(), (ours_kw < np.minimum(0.98 * theirs_kw, theirs_kw - 10)).sum()
        yield _errors(work, "bisection in OpenDSS", high, low, ours_kw.size)
    each_s, _ = _in_opendss(name, context, hours[rows], sample, 1e-6, 0.02, 10.0)
    yield faster(work, "bisection in OpenDSS", ours_s, each_s * result.load_kw.size, 200)
    yield Row(f"{work}, memory", ours=f"{peak_mb:,.0f} MB", target="under 2 GB", met=peak_mb < 2000)


def _errors(work: str, against: str, high: int, low: int, figures: int) -> Row:
    shown = f"{high} too high and {low} too low, of {figures:,}"
    return Row(f"{work}, errors", against, shown, target="none past +0.5%, or −2% and 10 kW", met=not high + low)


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
