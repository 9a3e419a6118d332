"""The table of assets: a feeder for each row, or for each tree of rows."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from models.errors import LmvError
from tasks.inputs.catalog.forecasting import AssetTable
from tasks.inputs.catalog.names import folded
from tasks.inputs.forecasts.rows import Listed, read_rows

TEXTS = ("feeder", "parent", "shape", "network")
POSITIVE = ("rating_mw", "rating_mva", "firm_rating_mw", "firm_rating_mva", "power_factor", "kv")
COSTS = ("project_cost", "cost")
NUMBERS = (*POSITIVE, "peak_mw", "generation_mw", *COSTS)

Cells = dict[str, Any]


class AssetTree(NamedTuple):
    rows: list[Cells]  # depth first
    costs: dict[str, float]  # by asset


def read_assets(path: Path, spec: AssetTable) -> tuple[list[AssetTree], list[str]]:
    """The trees in the order of their first rows, and warnings."""
    listed = Listed(path.name)
    rows, columns = read_rows(path, spec, TEXTS, NUMBERS, listed)
    if not rows:
        raise LmvError(f"{path.name} has no asset. Give each a row, with `feeder`, `rating_mw` and `peak_mw`.")
    if not columns & {"rating_mw", "rating_mva"}:
        raise LmvError(
            f"{path.name} has no column `rating_mw` or `rating_mva`. Add one, or name it: "
            "`columns: {rating_mw: <header>}`."
        )
    if not ("rating_mw" in columns or "power_factor" in columns or spec.power_factor):
        raise LmvError(
            f"{path.name} rates in MVA, which needs a `power_factor`. Add it beside `assets`, or as a column."
        )
    assets: dict[str, Cells] = {}
    spelt: dict[str, str] = {}
    for row in rows:
        cells = _usable(row.cells, "peak_mw" in columns, listed)
        if spelt.setdefault(folded(cells["feeder"]), cells["feeder"]) != cells["feeder"]:
            listed.add("the name differs only in case from an earlier one, so the row is not used", cells["feeder"])
            continue
        if assets.setdefault(name := cells["feeder"], cells) != cells:
            listed.add("an earlier row has that name and other values, so neither is rated", name)
            assets[name] = {key: value for key, value in assets[name].items() if not key.startswith("rating")}
    shared = spec.model_dump(include={"power_factor", "kv"}, exclude_none=True)
    below = _children(assets, listed)
    return [_tree(root, assets, below, shared, listed) for root in below[None]], listed.warnings


def _usable(given: Cells, has_peaks: bool, listed: Listed) -> Cells:
    cells, name = dict(given), given["feeder"]
    for column in NUMBERS:
        value = cells.get(column, 1.0)
        if (value <= 0 if column in POSITIVE else value < 0 and column != "peak_mw") or (
            column == "power_factor" and value > 1
        ):
            listed.add(f"`{column}` is out of its range, and is taken for empty", name)
            del cells[column]
    if "rating_mw" in cells:
        cells.pop("rating_mva", None)
    if "firm_rating_mw" in cells:
        cells.pop("firm_rating_mva", None)
    if cells.get("peak_mw", 1) <= 0:
        listed.add("the peak is zero or negative, so there is no load until a forecast gives one", name)
    elif has_peaks and "peak_mw" not in cells:
        listed.add("the peak is missing, so it must come from a forecast or from the assets below", name)
    return cells


def _children(assets: dict[str, Cells], listed: Listed) -> dict[str | None, list[str]]:
    """By parent. A row whose parent leads nowhere stands alone."""
    below: dict[str | None, list[str]] = defaultdict(list)
    for name, cells in assets.items():
        above, seen = cells.get("parent"), set()
        while above in assets and above not in seen:
            seen.add(above)
            above = assets[above].get("parent")
        if "parent" in cells and (name in seen or cells["parent"] not in assets):
            fault = "the asset is among its own parents" if name in seen else "the `parent` has no row"
            listed.add(f"{fault}, so the asset stands alone", name)
            del cells["parent"]
        below[cells.get("parent")].append(name)
    return below


def _tree(
    root: str, assets: dict[str, Cells], below: dict[str | None, list[str]], shared: Cells, listed: Listed
) -> AssetTree:
    """An asset with no power factor of its own has its parent's."""
    tree, waiting = AssetTree([], {}), [(root, shared)]
    while waiting:
        name, inherited = waiting.pop()
        cells = inherited | assets[name]
        for cost in [cells.pop(column) for column in COSTS if column in cells][:1]:
            tree.costs[name] = cost
        for column in ("rating_mva", "firm_rating_mva"):
            if "power_factor" not in cells and cells.pop(column, None):
                listed.add(f"`{column}` has no `power_factor`, and is taken for empty", name)
        if not any("rating_m" in column for column in cells):
            listed.add("there is no rating, so no need can be found unless a forecast gives one", name)
        tree.rows.append(cells)
        passed_on = inherited | {key: cells[key] for key in ("power_factor",) if key in cells}
        waiting += [(child, passed_on) for child in reversed(below.get(name, []))]
    return tree
