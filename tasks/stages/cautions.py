"""Warnings for results that are right by the method, and would still mislead."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray
from models.errors import counted, listing
from models.outages.secured import states_of
from tasks.study.context import Context

STEEPEST = 3  # the power of the root voltage by which a current is taken to rise at most, for choosing hours
FEW_HOURS, MOST_OF_THE_PAYMENT = 0.1, 0.5  # shares


def hidden_overloads(context: Context, scan: xr.Dataset) -> list[str]:
    """Branches that overload at the source's own set point, and never at the highest voltage allowed."""
    if context.network.root_voltage_pu is not None:
        return []
    set_pu, network = float(context.case.net.ext_grid.vm_pu.iloc[0]), context.network
    raised = np.maximum(scan.root_voltage_pu.to_numpy() / set_pu, 1.0)
    hours = np.flatnonzero((raised > 1) & (scan.max_loading_percent.to_numpy() * raised**STEEPEST > 100))
    loading = np.zeros(len(network.branches.label))
    for part, rows in context.in_blocks(hours):
        intact = states_of(part.network)[0]
        amps = intact.operate(part.case.demand, hours[rows], None, np.full(len(rows), set_pu)).current_a
        highest = network.conductors.worst(np.fmax.reduce(amps, axis=1))
        loading = np.fmax(loading, highest / part.network.branches.ampacity_a)
    if not (hidden := (loading > 1) & (scan.hours_overloaded.to_numpy() == 0)).any():
        return []
    return [
        f"At the source's own set point of {set_pu:.4g} p.u., {listing(network.branches.label[hidden], 3)} would "
        f"overload, at up to {100 * loading[hidden].max():.1f}% of its rating. `root_voltage: highest` hides that. "
        "Set `root_voltage: source` if the substation does not raise its voltage at the peak."
    ]


def cliffs(context: Context, payment: FloatArray) -> list[str]:
    """`payment` is by hour of need. Eq. 10 lays a branch's whole cost on its own hours, however few they are."""
    over, hours = context.overloaded_branches, context.hours_of_need
    if len(over) < 2 or context.settings.mcc_hours == "project" or not payment.sum() > 0:
        return []
    scan = context.result("scan")
    few = over[scan.hours_overloaded.to_numpy()[over] <= FEW_HOURS * len(hours)]
    if not len(few):
        return []
    overloaded = scan.overload_a.isel(time=hours, branch=few).to_numpy() > 0
    share = payment @ overloaded / payment.sum()
    # Of the branches that are overloaded in those same hours, the dearest is the cause.
    mcc = context.result("mcc").mcc.to_numpy()[np.searchsorted(over, few)]
    if not (carrying := share > MOST_OF_THE_PAYMENT).any():
        return []
    k = int(np.where(carrying, mcc, -np.inf).argmax())
    return [
        f"{context.network.branches.label[few[k]]} overloads in only {counted(int(overloaded[:, k].sum()), 'hour')}, "
        f"on which {share[k]:.0%} of the payment at LMVs falls. A small change in its rating or load would move the "
        "LMVs a great deal. `mcc_hours: project` spreads every cost over all the hours of overload."
    ]
