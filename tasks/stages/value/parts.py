"""The parts of a project."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.leeway import FAINT
from tasks.inputs.catalog.wires import Project
from tasks.stages.mcc import costed_alone
from tasks.stages.value.what_if import VOLTAGE
from tasks.study.context import Context


class Part(NamedTuple):
    label: str
    cures: list[int]  # positions of branches, or VOLTAGE
    annual_cost: float


def parts(context: Context) -> list[Part]:
    """Each upgrade, the voltage project, and each line's share of `project.cost` unless that cannot be divided."""
    stored, settings = context.result("mcc"), context.settings
    if not stored.added_ampacity_a.to_numpy().all():  # some need has no cost, so no mix has a whole one
        return []
    project = settings.project or Project()
    costs = dict(
        zip(context.overloaded_branches.tolist(), settings.annual_share * stored.allocated_cost.to_numpy(), strict=True)
    )
    shared = [] if project.divisible else [k for k in costs if k not in costed_alone(context.case, project)]
    found = [Part(str(context.network.branches.label[k]), [k], cost) for k, cost in costs.items() if k not in shared]
    if shared:
        found.append(Part("project", shared, sum(costs[k] for k in shared)))
    if len(context.violated_hours):
        found.append(Part("voltage", [VOLTAGE], settings.annual_share * (settings.voltage_cost or 0.0)))
    return found


def built_amps(context: Context, spare: float = FAINT) -> FloatArray:
    """By branch. A part with no listed size adds its peak overload, and room for what DER elsewhere does."""
    stored, own = context.result("mcc"), context.overloaded_branches
    added_a, rating_a = stored.added_ampacity_a.to_numpy(), context.network.branches.ampacity_a
    unlisted = added_a == stored.max_overload_a.to_numpy()
    room_a = spare * (added_a + np.nan_to_num(rating_a[own], posinf=0.0)) * unlisted
    return np.bincount(own, added_a + room_a + 1e-6, len(rating_a)).astype(float)
