"""The table of assets: a feeder for each asset, or for each tree of assets."""

from collections import defaultdict
from dataclasses import dataclass

from models.errors import LmvError, listing
from tasks.inputs.catalog.feeder_tables import COST, Block, FeederTable
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.names import as_folder_name, folded
from tasks.inputs.forecasts import facilities
from tasks.inputs.forecasts.facilities import RATING, Facility, When, cautious, unconverted
from tasks.inputs.forecasts.forecast_table import Forecast
from tasks.inputs.tabular.columns import ColumnSpec, Records

COLUMNS = facilities.COLUMNS | {
    **dict.fromkeys(("parent", "shape", "network"), ColumnSpec()),
    "project_cost": COST._replace(holds=lambda cost: cost >= 0, exact=True),
    "cost": COST._replace(holds=lambda cost: cost >= 0, labels=("projectcost",)),
    "firm_rating_mw": RATING._replace(stem="firm_rating"),
    "firm_rating_mva": RATING._replace(stem="firm_rating", unit="MVA"),
    "generation_mw": ColumnSpec("MW", holds=lambda mw: mw >= 0, exact=True),
}
IN_EVERY_YEAR = ("parent", "shape", "network", "generation_mw", "project_cost", "cost", "kv", "power_factor")


@dataclass
class TableAsset:
    name: str
    row: Block  # the fields of an `AssetRow`, and perhaps a `network`
    cost: float | None
    peak_mw: float | None  # the highest of any season, where no year is given
    forecast: list[Block]  # the fields of its `ForecastRow`s
    problems: list[str]
    unread: list[str]  # the faults that could hide a need
    parent: "TableAsset | None"
    bank: "TableAsset | None"  # the nearest above it whose load has a forecast
    below_mw: float = 0.0  # the peaks of the assets below it

    @property
    def carried_mw(self) -> float:
        return self.below_mw if self.peak_mw is None else self.peak_mw


def read_assets(read: Records, spec: TableOfLoads, forecast: Forecast) -> tuple[list[list[TableAsset]], list[str]]:
    """Return the trees of assets, each depth first, and warnings."""
    table, shared = FeederTable(read), spec.model_dump(include={"power_factor", "kv"}, exclude_none=True)
    if not table.columns & {"rating_mw", "rating_mva"}:
        remedy = "Add one, or name it: `columns: {rating_mw: <header>}`."
        raise LmvError(f"{table.name} has no column `rating_mw` or `rating_mva`. {remedy}")
    given = {column for record in read.records for column in record.values} | shared.keys()
    for stem in (stem for stem in ("rating", "peak") if f"{stem}_mw" not in given):
        if f"{stem}_a" in given and not given & {"kv", f"{stem}_mva"}:
            raise LmvError(unconverted(table.name, stem, "kv"))
        if given & {f"{stem}_a", f"{stem}_mva"} and "power_factor" not in given:
            raise LmvError(unconverted(table.name, stem, "power_factor"))
    by_key = {}
    for key in filter(None, table.rows):
        written = min(record.values["feeder"] for record in table.rows[key])
        if (name := as_folder_name(written)) != written:
            table.warn("the name cannot be that of a folder, and is changed", f"{written!r} to {name!r}")
        by_key[key] = Facility(table, name)
    if not by_key:
        return [], [f"{table.name} has no asset. Give each a row, with `feeder`, `rating_mw` and `peak_mw`."]
    # A table is its own forecast if it gives some asset's load or rating for more than one year or case.
    is_forecast = any(
        len({when[:2] for when, cells in facility.cells.items() if cells.keys() - IN_EVERY_YEAR}) > 1
        and any(year for _, year, _ in facility.cells)
        for facility in by_key.values()
    )
    if is_forecast:
        forecast.is_given = True
        forecast.add_cases(read)
    children, trees = _children(by_key, table), list[list[TableAsset]]()
    waiting: list[tuple[str, TableAsset | None]] = [(root, None) for root in reversed(children[None])]
    while waiting:
        key, parent = waiting.pop()
        trees += [] if parent else [[]]
        trees[-1].append(asset := _asset(by_key[key], parent, shared, is_forecast, forecast))
        waiting += [(child, asset) for child in sorted(children[key], reverse=True)]
    for asset in (asset for tree in trees for asset in reversed(tree)):
        if asset.parent:
            asset.parent.below_mw += asset.carried_mw
        if asset.forecast or asset.bank or asset.name in forecast.covered:
            forecast.covered |= {asset.name, asset.row["parent"]}
    return trees, table.warnings(()) + _unused_seasons(read)


def _children(by_key: dict[str, Facility], table: FeederTable) -> dict[str | None, list[str]]:
    """Return the folded names by their parent's. An asset whose parent leads nowhere stands alone."""
    parents = {key: folded(min(named)) for key, facility in by_key.items() if (named := facility.stated("parent"))}
    children, unseen = defaultdict[str | None, list[str]](list), set(parents)
    for start in by_key:
        path, key = [], start
        while key in unseen:
            unseen.remove(key)
            path.append(key)
            key = parents[key]
        for looped in path[path.index(key) :] if key in path else ():
            table.warn("the asset is among its own parents, so it stands alone", by_key[looped].name)
            del parents[looped]
        if parents.get(start, start) not in by_key:
            table.warn("the `parent` has no row, so the asset stands alone", by_key[start].name)
            del parents[start]
        children[parents.get(start)].append(start)
    return children


def _asset(facility: Facility, parent: TableAsset | None, shared: Block, dated: bool, forecast: Forecast) -> TableAsset:
    """`dated` says that the table is its own forecast. An asset with a model has that model's ratings."""
    name, table = facility.name, facility.table
    row: Block = shared | {key: parent.row[key] for key in ("power_factor",) if parent and key in parent.row}
    row |= facility.overall(*IN_EVERY_YEAR[1:]) | {"feeder": name, "parent": parent and parent.name}
    for column in (*IN_EVERY_YEAR[:-1], "firm_rating_mw", "firm_rating_mva"):
        if len(facility.stated(column)) > 1:
            table.warn(f"`{column}` differs between years or seasons, so the worst holds in all", name)
    years, undated = defaultdict[When, Block](dict), defaultdict[str | None, Block](dict)
    for when, cells in facility.loading(row, "network" in row).items():
        for column, value in cells.items():
            if column == "firm_rating_mw":
                row[column] = cautious(column, value, row.get(column, value))
            elif column.startswith("rating") and "network" in row:
                continue
            elif when[1] and dated:
                years[when][column] = value
            elif column != "generation_scale":
                facility.put(undated[when[2]], column, value)
    if rates := [cells.pop("growth") for cells in undated.values() if "growth" in cells]:
        row["growth"] = max(rates)
    peaks = [cells["peak_mw"] for cells in undated.values() if "peak_mw" in cells]
    columns = {column for cells in (row, *years.values(), *undated.values()) for column in cells}
    if min(peaks, default=1) <= 0:
        table.warn("the peak is zero or negative, so there is no load until a forecast gives one", name)
    elif "peak_mw" not in columns:
        table.warn("the peak is missing, so it must come from a forecast or from the assets below", name)
    if not columns & {"rating_mw", "firm_rating_mw", "network"}:
        table.warn("there is no rating, so no need can be found unless a forecast gives one", name)
    unread = sorted(facility.unread | ({f"{name} has rows that disagree"} if facility.disagrees else set()))
    row |= undated.pop(None, {}) | {"by_season": dict(sorted(undated.items())), "unread": listing(unread) or None}
    rows, problems = forecast.rows(name, row, years)
    costs = [row.pop(column) for column in ("project_cost", "cost") if column in row] or [None]
    has_growth = parent and any(part.keys() & {"peak_mw", "growth"} for part in parent.forecast)
    bank = parent if has_growth or (parent and "growth" in parent.row) else parent and parent.bank
    problems = facility.problems + problems
    return TableAsset(name, row, costs[0], max(peaks, default=None), rows, problems, unread, parent, bank)


def _unused_seasons(read: Records) -> list[str]:
    """Naming the summer's columns alone must not lose a need in winter without a word."""
    used = [heading for headings in read.headings.values() for heading in headings if heading.season]
    labels, seasons = {heading.label for heading in used}, {heading.season for heading in used}
    return [
        f"{read.table.name}: `{heading.text}` is not used, so no need in {heading.season} is found from it. "
        "Under `columns`, leave the season out of the header."
        for heading in read.unused
        if heading.season and heading.label in labels and heading.season not in seasons
    ]
