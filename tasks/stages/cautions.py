"""Warnings for results that are right by the method, and would still mislead."""

import numpy as np

from models.arrays import FloatArray
from models.errors import counted
from tasks.study.context import Context

FEW_HOURS, MOST_OF_THE_PAYMENT = 0.1, 0.5  # shares


def cliffs(context: Context, payment: FloatArray) -> list[str]:
    """Warn if a few hours carry most of the `payment`, as eq. 10 lays a branch's whole cost on its own hours."""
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
