"""Stage `design`: the cheapest wires from the table of equipment that hold every limit, each measure in its year."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from models.design.measures import Measure
from models.design.program import NEVER
from models.network.interface import Network
from tasks.inputs.catalog.equipment import public_costs
from tasks.stages.design.designer import Designer
from tasks.stages.mcc import case_coord
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout, Variable, branch_coords, in_currency, label_coord, node_coords
from tasks.study.design.project import IMPEDANCES, NUMBERS, TEXTS, DesignedProject
from tasks.study.design_figures import DesignFigures

NOTED_GAP = 0.01
EACH, EFFECT = ("measure",), "1 if the measure relieves it, and 2 if it cures it and so lays its cost on it"
VARIABLES = {
    "cost": Variable(EACH, "$", "capital cost, at the prices of the table"),
    "year": Variable(EACH, "1", "year that first needs it; 0 if the main growth case never does", "int64"),
    "case_year": Variable(("case", "measure"), "1", "year that first needs it; 0 for none", "int64"),
    "first_year": Variable((), "1", "year of the study", "int64"),
    "loading_before_percent": Variable(EACH, "%", "highest loading of its branch with nothing built"),
    "loading_after_percent": Variable(EACH, "%", "highest loading of its branch once it is built"),
    "gap": Variable((), "1", "share of the present cost that a cheaper design could save"),
    "branch_effect": Variable(("measure", "branch"), "1", EFFECT, "int8"),
    "node_effect": Variable(("measure", "node"), "1", EFFECT, "int8"),
    "branch_unmet": Variable(("branch",), "1", "1 if no equipment cures its overload", "int8"),
    "node_unmet": Variable(("node",), "1", "1 if no equipment cures its voltage", "int8"),
    "branch_position": Variable(EACH, "1", "its branch, among those of the scan; -1 for none", "int64"),
    "bus_position": Variable(EACH, "1", "its bus, or that at which its route starts; -1 for none", "int64"),
    "far_bus_position": Variable(EACH, "1", "bus at which its route ends; -1 for none", "int64"),
    "size": Variable(EACH, "1", "factor on the kVA, MVAr, set point or phase, by its kind"),
    "to_neighbour": Variable(EACH, "1", "1 if a transfer moves load to another source", "int8"),
    "rating_a": Variable(EACH, "A", "rating of the new equipment"),
    "old_rating_factor": Variable(EACH, "1", "factor on the old rating; infinite if that no longer holds"),
    "added_a": Variable(EACH, "A", "rating that it adds to an asset with no model"),
    **{
        name: Variable(EACH, "ohm", f"{which} {part} of the new line")
        for which, names in zip(("series", "mutual"), IMPEDANCES.values(), strict=True)
        for part, name in zip(("resistance", "reactance"), names, strict=True)
    },
}
LONG_NAMES = {
    "measure": "name of the measure",
    "kind": "kind of measure",
    "equipment": "its row in the table of equipment",
    "action": "what is done",
    "tie": "the tie that a transfer closes",
    "asset": "label of its branch or bus",
    "asset_name": "name of its branch or bus",
}


def _designer(context: Context) -> Designer:
    """The design sets the shape of the result, so it is made once, when that is first asked for."""
    if Designer not in context.kept:
        context.kept[Designer] = Designer(context)
    designer: Designer = context.kept[Designer]
    return designer


def _asset(network: Network, measure: Measure) -> tuple[str, str]:
    if measure.branch >= 0:
        return str(network.branches.label[measure.branch]), str(network.branches.name[measure.branch])
    return f"bus:{network.buses.label[measure.bus]}", str(network.buses.name[measure.bus])


def layout(context: Context) -> Layout:
    designer, network, seen = _designer(context), context.network, Counter[str]()
    texts = {name: [getattr(measure, name) for measure in designer.measures] for name in TEXTS}
    assets = [_asset(network, measure) for measure in designer.measures]
    texts |= {"asset": [label for label, _ in assets], "asset_name": [name for _, name in assets], "measure": []}
    for measure, label in zip(designer.measures, texts["asset"], strict=True):
        kind = "new set point" if measure.kind == "setting" else measure.kind.replace("_", " ")
        name = label if kind in ("line", "transformer") else f"{kind} at {label}"
        seen[name] += 1
        texts["measure"].append(name + f" ({seen[name]})" * (seen[name] > 1))
    coords = {name: label_coord("measure", np.array(texts[name], str), words) for name, words in LONG_NAMES.items()}
    overloaded, violated = map(np.flatnonzero, designer.by_place(designer.in_need))
    coords |= branch_coords(network, overloaded) | node_coords(network, violated) | {"case": case_coord(context)}
    return Layout(coords, in_currency(VARIABLES, context.series.study.currency))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    designer, first_year = _designer(context), context.years[0].year
    measures, design, (overloaded, violated) = designer.measures, designer.design, designer.by_place(designer.in_need)
    years, unmet = np.where(design.schedule < NEVER, first_year + design.schedule, 0), designer.by_place(design.unmet)
    values: dict[str, Any] = {"first_year": first_year, "gap": design.gap}
    values |= {"branch_unmet": unmet[0][overloaded], "node_unmet": unmet[1][violated]}
    if measures:
        values |= {name: np.array([getattr(measure, field) for measure in measures]) for name, field in NUMBERS.items()}
        for field, names in IMPEDANCES.items():
            ohm = np.array([getattr(measure, field) for measure in measures], complex)
            values |= dict(zip(names, (ohm.real, ohm.imag), strict=True))
        by_branch, by_bus = map(np.array, zip(*map(designer.effects, range(len(measures))), strict=True))
        branch = values["branch_position"]
        values |= {
            **{"year": years[0], "case_year": years},
            **{"branch_effect": by_branch[:, overloaded], "node_effect": by_bus[:, violated]},
            "loading_before_percent": np.where(branch >= 0, 100 * designer.offers.stress.loading[branch], np.nan),
            "loading_after_percent": 100 * designer.loading_after(),
        }
    for name, array in values.items():
        out[name][...] = array


def describe(context: Context, design: xr.Dataset) -> DesignFigures:
    project, unmet = DesignedProject(context.case, design), tuple(_designer(context).unmet())
    used = {(part.measure.kind, part.measure.equipment) for part in project.parts}
    rows = [row for row in context.settings.equipment if (row.kind, row.name) in used]
    gap = float(project.stored.gap)  # a cost that may be too high flatters DER
    caution = f"The search for the wires stopped early. A design that costs up to {gap:.0%} less may exist."
    return DesignFigures(
        project_cost=project.cost,
        measures=len(project.parts),
        design_gap=gap,
        voltage_cost=project.voltage_cost(),
        unmet=unmet,
        public_costs=any(row in public_costs() for row in rows),
        warnings=[*unmet, *[caution] * (gap > NOTED_GAP)],
    )
