"""From `network: {assets: ...}` to the settings of a feeder for each asset, or for each tree of assets."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.feeder_tables import Block, FeederTable, values_of, with_value, with_values
from tasks.inputs.catalog.names import folded
from tasks.inputs.forecasts.asset_table import TableAsset

UNRATED = {"rating_mw": None, "rating_mva": None}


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
        setting: Any = values
        for part in path:
            setting = setting.get(part) if isinstance(setting, dict) else None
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
