"""The table of assets: the settings of a feeder for each asset, or for each tree of assets."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.feeder_tables import COST, Block, FeederTable, value_at, values_of, with_value, with_values
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.names import as_folder_name, folded
from tasks.inputs.forecasts.forecast_table import COLUMNS, RATING, Facility, Forecast, When, cautious, unconverted
from tasks.inputs.tabular.columns import ColumnSpec

ASSET_COLUMNS = COLUMNS | {
    **dict.fromkeys(("parent", "shape", "network"), ColumnSpec()),
    "project_cost": COST._replace(holds=lambda cost: cost >= 0, exact=True),
    "cost": COST._replace(holds=lambda cost: cost >= 0, labels=("projectcost",)),
    "firm_rating_mw": RATING._replace(stem="firm_rating"),
    "firm_rating_mva": RATING._replace(stem="firm_rating", unit="MVA"),
    "generation_mw": ColumnSpec("MW", holds=lambda mw: mw >= 0, exact=True),
}
IN_EVERY_YEAR = ("parent", "shape", "network", "generation_mw", "project_cost", "cost", "kv", "power_factor")
UNRATED = {"rating_mw": None, "rating_mva": None}


class TableAsset:
    """An asset of the table. `dated` says that the table is its own forecast. One with a model has its ratings."""

    def __init__(
        self, facility: Facility, parent: "TableAsset | None", shared: Block, dated: bool, forecast: Forecast
    ) -> None:
        self.name, self.parent, self.below_mw = facility.name, parent, 0.0  # the last is the peaks of those below it
        name, warn = facility.name, partial(facility.table.warn, row=facility.name)
        self.row: Block = shared | {key: parent.row[key] for key in ("power_factor",) if parent and key in parent.row}
        row = self.row  # the fields of an `AssetRow`, and perhaps a `network`
        row |= facility.overall(*IN_EVERY_YEAR[1:]) | {"feeder": name, "parent": parent and parent.name}
        for column in (*IN_EVERY_YEAR[:-1], "firm_rating_mw", "firm_rating_mva"):
            if len(facility.stated(column)) > 1:
                warn(f"`{column}` differs between years or seasons, so the worst holds in all")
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
            warn("the peak is zero or negative, so there is no load until a forecast gives one")
        elif "peak_mw" not in columns:
            warn("the peak is missing, so it must come from a forecast or from the assets below")
        if not columns & {"rating_mw", "firm_rating_mw", "network"}:
            warn("there is no rating, so no need can be found unless a forecast gives one")
        self.unread = sorted(facility.unread | ({f"{name} has rows that disagree"} if facility.disagrees else set()))
        row |= undated.pop(None, {})
        row |= {"by_season": dict(sorted(undated.items())), "unread": listing(self.unread) or None}
        self.forecast, problems = forecast.rows(name, row, years)
        self.problems, self.peak_mw = facility.problems + problems, max(peaks, default=None)
        self.cost = row.pop("project_cost", row.pop("cost", None))
        self.grows = "growth" in row or any(part.keys() & {"peak_mw", "growth"} for part in self.forecast)
        self.bank: TableAsset | None = parent and (parent if parent.grows else parent.bank)  # whose forecast it follows

    @property
    def carried_mw(self) -> float:
        return self.below_mw if self.peak_mw is None else self.peak_mw


def read_assets(table: FeederTable, spec: TableOfLoads, forecast: Forecast) -> list[list[TableAsset]]:
    """Return the trees of assets, each depth first."""
    shared = spec.model_dump(include={"power_factor", "kv"}, exclude_none=True)
    if not table.headings.keys() & {"rating_mw", "rating_mva"}:
        remedy = "Add one, or name it: `columns: {rating_mw: <header>}`."
        raise LmvError(f"{table.name} has no column `rating_mw` or `rating_mva`. {remedy}")
    given = table.stated | shared.keys()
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
    # A table is its own forecast if it gives some asset's load or rating for more than one year or case.
    is_forecast = any(
        len({when[:2] for when, cells in facility.cells.items() if cells.keys() - IN_EVERY_YEAR}) > 1
        and any(year for _, year, _ in facility.cells)
        for facility in by_key.values()
    )
    if is_forecast:
        forecast.is_given = True
        forecast.add_cases(table)
    children, trees = _children(by_key, table), list[list[TableAsset]]()
    waiting: list[tuple[str, TableAsset | None]] = [(root, None) for root in reversed(children[None])]
    while waiting:
        key, parent = waiting.pop()
        trees += [] if parent else [[]]
        trees[-1].append(asset := TableAsset(by_key[key], parent, shared, is_forecast, forecast))
        waiting += [(child, asset) for child in sorted(children[key], reverse=True)]
    for asset in (asset for tree in trees for asset in reversed(tree)):
        if asset.parent:
            asset.parent.below_mw += asset.carried_mw
        if asset.forecast or asset.bank or asset.name in forecast.covered:
            forecast.covered |= {asset.name, asset.row["parent"]}
    return trees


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


def asset_warnings(table: FeederTable) -> list[str]:
    """Naming the summer's columns alone must not lose a need in winter without a word."""
    if not any(table.rows):
        return [f"{table.name} has no asset. Give each a row, with `feeder`, `rating_mw` and `peak_mw`."]
    used = [heading for headings in table.headings.values() for heading in headings if heading.season]
    labels, seasons = {heading.label for heading in used}, {heading.season for heading in used}
    return table.warnings(()) + [
        f"{table.name}: `{heading.text}` is not used, so no need in {heading.season} is found from it. "
        "Under `columns`, leave the season out of the header."
        for heading in table.unused
        if heading.season and heading.label in labels and heading.season not in seasons
    ]


class FeederDraft(NamedTuple):
    """A feeder of the catalog before its settings are checked."""

    name: str
    values: Block
    below: tuple[str, ...] = ()  # the assets with no model that it holds besides its own
    problems: tuple[str, ...] = ()  # of its rows
    of_table: bool = False  # its `values` hold its forecast already
    file: str = ""  # the one that a glob matched
    asset: Block | None = None  # the row of a lone asset


def bare_asset(name: str) -> Block:
    """Return the `network` of an asset whose row cannot hold."""
    return {"assets": [{"feeder": name}], "in_table": True}


def table_feeders(trees: list[list[TableAsset]], values: Block, by_feeder: FeederTable | None) -> Iterator[FeederDraft]:
    """`values` are the settings of the table's entry, and `by_feeder` is the table of `feeder_values`."""
    common, items = _split_by_asset(values, [asset.name for tree in trees for asset in tree])

    def settings_of(*assets: TableAsset) -> Block:
        named, settings = defaultdict(list), common
        for path, item in (pair for asset in assets for pair in items.get(asset.name, ())):
            named[path].append(item)
        for path, listed in named.items():
            settings = with_value(settings, path, dict(listed) if isinstance(listed[0], tuple) else listed)
        return settings

    for tree in trees:
        yield from (_with_model(settings_of(asset), asset) for asset in tree if "network" in asset.row)
        modelless = [asset for asset in tree if "network" not in asset.row]
        if "network" not in tree[0].row:
            yield _without_model(settings_of(*modelless), tree, by_feeder)
            continue
        cause = f"network.assets: its bank, {tree[0].name}, has a `network`. Clear its `parent`."
        for asset in modelless:
            yield FeederDraft(asset.name, common | {"network": bare_asset(asset.name)}, (), (cause,), True)


def _with_model(values: Block, asset: TableAsset) -> FeederDraft:
    """The row's peak, shape, cost and forecast hold for the model. With no forecast it follows its bank's."""
    row, rows, bank = asset.row, asset.forecast, asset.bank
    growth = row.get("growth", bank and bank.row.get("growth")) if values.get("horizon") else None
    peak_years = {part["year"] for part in rows if "peak_mw" in part}
    if bank and len(peak_years) < 2 and not any("growth" in part for part in (row, *rows)):
        inherited = UNRATED | {"asset": bank.name, "bank_peak_mw": bank.carried_mw or None}
        rows = rows + [part | inherited for part in bank.forecast]
    stated = {"network": row["network"], "forecast": rows or None, "project.cost": asset.cost, "horizon.growth": growth}
    stated |= {"load.shape": row.get("shape"), "load.peak_mw": max(asset.peak_mw or 0, 0) or None}
    unread = (f"network.assets: {fault}. Correct it." for fault in asset.unread if "rating" not in fault)
    return FeederDraft(asset.name, with_values(values, stated), (), (*asset.problems, *unread), True)


def _without_model(values: Block, tree: list[TableAsset], by_feeder: FeederTable | None) -> FeederDraft:
    """An asset with a model stays as load on its bank, but unrated, so that its need is counted once."""
    first, assets, years, problems, costs = tree[0], list[Block](), list[Block](), list[str](), Block()
    for asset in tree:
        row: Block = asset.row | {"metered": "shape" in asset.row, "modelled": "network" in asset.row}
        given, faults = values_of(None if asset is first else by_feeder, asset.name)
        if "load.peak_mw" in given:
            row["by_season"] = {season: part | {"peak_mw": None} for season, part in row["by_season"].items()}
        assets.append(row | {key: given[f"load.{key}"] for key in ("peak_mw", "shape") if f"load.{key}" in given})
        whose = {"asset": None if asset is first else asset.name} | (UNRATED if assets[-1].pop("network", None) else {})
        years += [part | whose for part in asset.forecast]
        problems += asset.problems + faults
        costs |= {} if (cost := given.get("project.cost", asset.cost)) is None else {asset.name: cost}
    stated: Block = {"network": {"assets": assets, "in_table": True}, "forecast": years or None}
    if len(tree) == 1:
        stated |= {"load.shape": first.row.get("shape"), "project.cost": first.cost}
    elif costs:
        stated["project.cost_by_asset"] = ((values.get("project") or {}).get("cost_by_asset") or {}) | costs
    below = tuple(row["feeder"] for row in assets[1:] if not row["modelled"])
    return FeederDraft(first.name, with_values(values, stated), below, tuple(problems), True)


def _split_by_asset(values: Block, assets: list[str]) -> tuple[Block, dict[str, list[tuple[tuple[str, ...], Any]]]]:
    """Return the settings less the items that name an asset, and by asset those items, each after its path."""
    known, items = {folded(name): name for name in assets}, defaultdict[str, list[Any]](list)
    seasons = values["seasons"] if isinstance(values.get("seasons"), dict) else {}
    naming = {("load", "spot_loads"): "bus", ("project", "upgrades"): "branch", ("project", "cost_by_asset"): ""}
    for path, key in (naming | {("seasons", season, "rating_mva"): "" for season in seasons}).items():
        setting = value_at(values, path)
        if key and isinstance(setting, list) and all(isinstance(item, dict) and key in item for item in setting):
            named = [(item[key], item) for item in setting]
        elif not key and isinstance(setting, dict):
            named = list(setting.items())
        else:
            continue  # the schema says what is wrong with it
        if stray := [str(name) for name, _ in named if folded(name) not in known]:
            raise LmvError(f"{'.'.join(path)}: the table has no asset {listing(stray)}. {suggestion(stray[0], assets)}")
        values = with_value(values, path, type(setting)())
        for name, item in ((known[folded(name)], item) for name, item in named):
            items[name].append((path, item | {key: name} if key else (name, item)))
    return values, items
