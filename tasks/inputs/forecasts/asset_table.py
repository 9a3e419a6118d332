"""The table of assets: a feeder for each asset, or for each tree of assets."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from models.errors import LmvError
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.names import folded
from tasks.inputs.forecasts import facilities as joining
from tasks.inputs.forecasts.facilities import FIRM_RATING, Cells, Facility, RowWarnings, When, cautious
from tasks.inputs.tabular.columns import ColumnSpec, Records, read_records

COST = ColumnSpec("$", ("cost", "projectcost"), holds=lambda value: value >= 0)
COLUMNS = joining.COLUMNS | {
    **dict.fromkeys(("parent", "shape", "network"), ColumnSpec()),
    "firm_rating_mw": FIRM_RATING,
    "firm_rating_mva": FIRM_RATING._replace(unit="MVA"),
    "generation_mw": ColumnSpec("MW", holds=lambda value: value >= 0),
    "project_cost": COST._replace(labels=()),
    "cost": COST,
}
IN_EVERY_YEAR = ("parent", "shape", "network", "generation_mw", "project_cost", "cost", "kv", "power_factor")


@dataclass
class TableAsset:
    facility: Facility
    row: Cells  # the fields of an `AssetRow`, and perhaps a `network`
    cost: float | None
    years: dict[When, Cells]  # the table's own forecast


def read_assets(source: Any, spec: TableOfLoads) -> tuple[list[list[TableAsset]], list[str]]:
    """Return the trees of assets, each depth first, and warnings."""
    read = read_records(source, spec, COLUMNS, "feeder")
    warnings = RowWarnings(read.table.name)
    if not read.positions.keys() & {"rating_mw", "rating_mva"}:
        raise LmvError(
            f"{read.table.name} has no column `rating_mw` or `rating_mva`. Add one, or name it: "
            "`columns: {rating_mw: <header>}`."
        )
    given = {column for record in read.records for column in record.values} | spec.model_fields_set
    for stem in (stem for stem in ("rating", "peak") if f"{stem}_mw" not in given):
        if f"{stem}_a" in given and not given & {"kv", f"{stem}_mva"}:
            raise LmvError(joining.needs(read.table.name, stem, "kv"))
        if given & {f"{stem}_a", f"{stem}_mva"} and "power_factor" not in given:
            raise LmvError(joining.needs(read.table.name, stem, "power_factor"))
    by_name = joining.facilities(read, warnings, of_assets=True)
    if not by_name:
        return [], [f"{read.table.name} has no asset. Give each a row, with `feeder`, `rating_mw` and `peak_mw`."]
    # A table has its own forecast if it gives some asset's load or rating for more than one year or case.
    is_forecast = any(
        len({when[:2] for when, cells in facility.cells.items() if cells.keys() - {*IN_EVERY_YEAR}}) > 1
        and any(year for _, year, _ in facility.cells)
        for facility in by_name.values()
    )
    below, trees = _children(by_name, warnings), []
    for root in below[None]:
        tree, waiting = [], [(root, spec.model_dump(include={"power_factor", "kv"}, exclude_none=True))]
        while waiting:
            key, inherited = waiting.pop()
            tree.append(asset := _asset(by_name[key], inherited, is_forecast, warnings))
            passed_on = inherited | {name: asset.row[name] for name in ("power_factor",) if name in asset.row}
            waiting += [(child, passed_on | {"parent": asset.row["feeder"]}) for child in sorted(below[key])[::-1]]
        trees.append(tree)
    return trees, warnings.sentences() + _unused_seasons(read)


def _children(by_name: dict[str, Facility], warnings: RowWarnings) -> dict[str | None, list[str]]:
    """Return the folded names by their parent's. An asset whose parent leads nowhere stands alone."""
    parents = {key: folded(parent) for key, facility in by_name.items() if (parent := facility.overall("parent"))}
    done: set[str] = set()
    for key in by_name:
        path: dict[str, None] = {}
        while key in parents and key not in done and key not in path:
            path[key], key = None, parents[key]
        for looped in [*path][[*path].index(key) :] if key in path else ():
            warnings.add("the asset is among its own parents, so it stands alone", by_name[looped].name)
            del parents[looped]
        done.update(path)
    below = defaultdict[str | None, list[str]](list)
    for key, facility in by_name.items():
        if key in parents and parents[key] not in by_name:
            warnings.add("the `parent` has no row, so the asset stands alone", facility.name)
            del parents[key]
        below[parents.get(key)].append(key)
    return below


def _asset(facility: Facility, inherited: Cells, is_forecast: bool, warnings: RowWarnings) -> TableAsset:
    name = facility.name
    row: Cells = inherited | {"feeder": name}
    row |= {column: value for column in IN_EVERY_YEAR[1:] if (value := facility.overall(column)) is not None}
    stated = joining.loading(facility, row, {}, warnings.file)
    firm = [(cells.pop(key), key) for cells in stated.values() for key in list(cells) if key.startswith("firm")]
    row |= {key: lowest for lowest, key in sorted(firm)[:1]}
    for stem in (*IN_EVERY_YEAR[:-1], "firm_rating"):
        values = {value for cells in facility.cells.values() for key, value in cells.items() if key.startswith(stem)}
        if len(values) > 1:
            warnings.add(f"`{stem}` differs between years or seasons, so the worst holds in all", name)
    stated = {when: cells for when, cells in stated.items() if cells}
    columns = [column for cells in stated.values() for column in cells]
    years, undated = dict[When, Cells](), defaultdict[str | None, Cells](dict)
    for (case, year, season), cells in stated.items():
        if year and is_forecast:
            years[case, year, season] = cells
            continue
        for column, value in cells.items():
            if undated[season].get(column, value) != value:
                facility.unread.add(f"{name} has rows that disagree")
            undated[season][column] = cautious(column, [value, undated[season].get(column, value)])
    for cells in undated.values():
        cells.pop("generation_scale", None)
        if "growth" in cells:
            row["growth"] = max(cells.pop("growth"), row.get("growth", -1))
        if "rating_mw" in cells:
            cells.pop("rating_mva", None)
    row |= undated.pop(None, {}) | ({"by_season": dict(sorted(undated.items()))} if undated else {})
    if min(cells.get("peak_mw", 1) for cells in (row, *undated.values())) <= 0:
        warnings.add("the peak is zero or negative, so there is no load until a forecast gives one", name)
    elif "peak_mw" not in columns:
        warnings.add("the peak is missing, so it must come from a forecast or from the assets below", name)
    if not any(column.startswith("rating") for column in (*columns, *row)) and "firm_rating_mw" not in row:
        warnings.add("there is no rating, so no need can be found unless a forecast gives one", name)
    costs = [row.pop(column) for column in ("project_cost", "cost") if column in row]
    return TableAsset(facility, row, next(iter(costs), None), years)


def _unused_seasons(read: Records) -> list[str]:
    """Naming the summer's columns alone must not lose a need in winter without a word."""
    used = [read.table.headings[at] for positions in read.positions.values() for at in positions]
    labels = {heading.label for heading in used if heading.season}
    return [
        f"{read.table.name}: `{heading.text}` is not used, so no need in {heading.season} is found from it. "
        "Under `columns`, leave the season out of the header."
        for heading in read.table.headings
        if heading.label in labels and heading.season and heading.season not in {other.season for other in used}
    ]
