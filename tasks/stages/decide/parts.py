"""The parts of the wires that can each be built in a year of their own."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from tasks.inputs.catalog.wires import Project
from tasks.stages.mcc import added_amps, capital_costs, costed_alone, listed_upgrades
from tasks.study.context import Context
from tasks.study.design.project import DesignedProject


class ProjectParts(NamedTuple):
    labels: list[str]
    branches: BoolArray  # by (part, branch): it relieves the overload
    buses: BoolArray  # by (part, bus): it relieves the voltage
    cures_voltage: bool  # no voltage is left outside its limits once all are built
    capital: FloatArray  # by (case, part)
    first_need: IntArray  # by (case, part): a year of the horizon before which it is not needed
    lead_years: IntArray
    added_a: FloatArray  # by branch: what its upgrade adds, or infinity if that is not stated


def project_parts(study: Context) -> ProjectParts:
    lead_years = study.settings.horizon.lead_years if study.settings.horizon else 0
    return _designed(study, study.design, lead_years) if study.design else _stated(study, lead_years)


def _stated(study: Context, lead_years: int) -> ProjectParts:
    """Make a part of each upgrade, of each branch's share of the project or of all those shares, and of the voltage."""
    project, network = study.settings.project or Project(), study.network
    by_case, alone = np.array([capital_costs(study, case) for case in study.futures]), costed_alone(study.case, project)
    labels, of_branch = dict[str, int](), np.full(by_case.shape[1], -1)
    for k in np.flatnonzero(np.isfinite(by_case).any(axis=0)).tolist():
        label = str(network.branches.label[k]) if project.divisible or k in alone else "project"
        of_branch[k] = labels.setdefault(label, len(labels))
    cures_voltage = project.voltage_cost is not None
    part = np.arange(len(labels) + cures_voltage)[:, None]
    branches, buses = part == of_branch, part == np.full(len(network.buses.label), len(labels))
    capital = np.nan_to_num(by_case) @ branches.T + (project.voltage_cost or 0.0) * buses[:, 0]
    lead, added_a = np.full(len(part), lead_years), of_branch + np.inf
    for k, upgrade in listed_upgrades(study.case, project).items():
        added_a[k] = added_amps(study.case, k, upgrade)
        if upgrade.lead_years is not None and study.settings.has_horizon:
            lead[of_branch[k]] = upgrade.lead_years
    names = [*labels, *["voltage"] * cures_voltage]
    return ProjectParts(names, branches, buses, cures_voltage, capital, np.zeros(capital.shape, int), lead, added_a)


def _designed(study: Context, design: DesignedProject, lead_years: int) -> ProjectParts:
    """Make a part of each measure. A need that the design leaves belongs to none."""
    parts, network = design.parts, study.network
    branches, buses = (np.zeros((len(parts), len(each.label)), bool) for each in (network.branches, network.buses))
    for number, part in enumerate(parts):
        branches[number, part.branches] = buses[number, part.buses] = True
    branches[:, design.unmet_branches] = buses[:, design.unmet_buses] = False
    need_year = np.reshape([part.need_year for part in parts], (len(parts), len(study.futures))).T
    return ProjectParts(
        labels=[part.name for part in parts],
        branches=branches,
        buses=buses,
        cures_voltage=not len(design.unmet_buses),
        capital=np.tile([part.cost for part in parts], (len(study.futures), 1)),
        first_need=np.where(need_year < 0, len(study.years), need_year),
        lead_years=np.full(len(parts), lead_years),
        added_a=np.full(branches.shape[1], np.inf),
    )
