"""From `network: {assets: ...}` and `network: {rating_mw: ...}` to the settings of feeders."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.feeder_tables import FeederTable, with_values
from tasks.inputs.catalog.forecasting import Asset, AssetTable
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.names import folded
from tasks.inputs.forecasts.asset_table import TableAsset, read_assets
from tasks.inputs.forecasts.facilities import Cells
from tasks.inputs.forecasts.forecast_table import Forecast

Block = dict[str, Any]
RATINGS = ("rating_mw", "rating_mva")


@dataclass
class FeederDraft:
    """A feeder of the catalog before its settings are checked."""

    name: str
    values: Block
    below: tuple[str, ...] = ()  # the assets with no model that it holds besides its own
    problems: list[str] = field(default_factory=list)  # of its rows
    of_table: bool = False  # its `values` hold its forecast already


def is_table(network: Any) -> bool:
    return isinstance(network, dict) and isinstance(network.get("assets"), str)


def is_rated(network: Any) -> bool:
    """Say whether a `network` is assets with no model."""
    return isinstance(network, dict) and not network.keys() & {"lines", "loads"}


def as_assets(name: str, network: Any) -> Any:
    """Return a lone rated asset as a tree of one. Any other network is left as it is."""
    if not is_rated(network) or "assets" in network:
        return network
    asset = validated(Asset, network, "network")
    if not asset.is_rated:
        raise LmvError("network: give `rating_mw` for an asset with no model, or a file, or `lines` and `loads`.")
    return {"assets": [asset.model_dump(exclude_defaults=True) | {"feeder": name, "metered": True}]}


def table_feeders(
    source: Any, values: Block, forecast: Forecast, by_feeder: FeederTable | None, warnings: list[str]
) -> Iterator[FeederDraft]:
    """`values` are the settings of the table's entry, and `by_feeder` is the table of `feeder_values`."""
    spec = validated(AssetTable, values["network"], "network")
    try:
        trees, notes = read_assets(source, spec)
    except LmvError as error:
        raise LmvError(*(f"network.assets: {problem}" for problem in error.problems)) from None
    warnings += notes
    forecast.is_given |= any(asset.years for tree in trees for asset in tree)
    by_asset = _SettingsByAsset(values, [asset.row["feeder"] for tree in trees for asset in tree])
    for tree in trees:
        rows = {asset.row["feeder"]: forecast.rows(asset.row["feeder"], asset.row, asset.years) for asset in tree}
        banks = _banks_followed(tree, rows, forecast)
        for asset in (asset for asset in tree if "network" in asset.row):
            yield _with_model(by_asset.of([asset]), asset, rows, banks.get(asset.row["feeder"]), forecast)
        if modelless := [asset for asset in tree if "network" not in asset.row]:
            if "network" not in tree[0].row:
                yield _without_model(by_asset.of(modelless), tree, rows, by_feeder, forecast)
            else:
                cause = f"network.assets: its bank, {tree[0].row['feeder']}, has a `network`. Clear its `parent`."
                for asset in modelless:
                    network = {"assets": [{"feeder": asset.row["feeder"]}], "in_table": True}
                    yield FeederDraft(asset.row["feeder"], by_asset.of([asset]) | {"network": network}, (), [cause])


def _banks_followed(tree: list[TableAsset], rows: dict[str, list[Cells]], forecast: Forecast) -> dict[str, Cells]:
    """Return, by asset, the row of the nearest bank above it whose load has a forecast."""
    by_name, banks = {asset.row["feeder"]: asset.row for asset in tree}, dict[str, Cells]()
    carried = defaultdict[str, float](float)  # by the assets below
    for name, row in reversed(by_name.items()):
        peaks = [part["peak_mw"] for part in (row, *row.get("by_season", {}).values()) if "peak_mw" in part]
        carried[name] = max(peaks, default=carried[name])
        carried[row.get("parent", "")] += carried[name]
        if rows[name] or folded(name) in forecast.follow_others:
            forecast.follow_others.update(map(folded, (name, row.get("parent", ""))))
    has_load = {name for name in rows if any(row.keys() & {"peak_mw", "growth"} for row in rows[name])}
    for name, row in by_name.items():
        if (parent := row.get("parent")) and (parent in has_load or "growth" in by_name[parent]):
            banks[name] = by_name[parent] | {"peak_mw": carried[parent]}
        elif parent in banks:
            banks[name] = banks[parent]
    forecast.follow_others.update(map(folded, banks))
    return banks


def _with_model(
    values: Block, asset: TableAsset, rows: dict[str, list[Cells]], bank: Cells | None, forecast: Forecast
) -> FeederDraft:
    """The row's peak, shape, cost and forecast hold for the model, which has ratings of its own."""
    row, name = asset.row, asset.row["feeder"]
    peak = max(part.get("peak_mw", 0) for part in (row, *row.get("by_season", {}).values()))
    stated = {"load.shape": row.get("shape"), "project.cost": asset.cost, "load.peak_mw": peak if peak > 0 else None}
    stated["horizon.growth"] = row.get("growth", (bank or {}).get("growth")) if values.get("horizon") else None
    forecast_rows = forecast.rows(name, row, {when: _unrated(cells) for when, cells in asset.years.items()})
    is_forecast = len({part["year"] for part in forecast_rows if "peak_mw" in part}) > 1 or any(
        "growth" in part for part in forecast_rows
    )
    if bank and not (is_forecast or "growth" in row):
        inherited = {"asset": bank["feeder"], "bank_peak_mw": bank["peak_mw"] or None}
        forecast_rows += [_unrated(part) | inherited for part in rows[bank["feeder"]]]
    values = with_values(values, {key: value for key, value in stated.items() if value is not None})
    problems = [*asset.facility.problems, *forecast.problems(name)]
    problems += [f"network.assets: {fault}. Correct it." for fault in asset.facility.unread if "rating" not in fault]
    return FeederDraft(
        name,
        values | {"network": row["network"]} | ({"forecast": forecast_rows} if forecast_rows else {}),
        (),
        problems,
        True,
    )


def _unrated(cells: Cells) -> Cells:
    by_season = {season: _unrated(part) for season, part in cells.get("by_season", {}).items()}
    kept = {key: value for key, value in cells.items() if key not in (*RATINGS, "network")}
    return kept | ({"by_season": by_season} if by_season else {})


def _without_model(
    values: Block,
    tree: list[TableAsset],
    rows: dict[str, list[Cells]],
    by_feeder: FeederTable | None,
    forecast: Forecast,
) -> FeederDraft:
    """An asset with a model stays as load on its bank, but unrated, so that its need is counted once."""
    first, costs = tree[0].row["feeder"], dict[str, float]()
    assets, years, problems = list[Cells](), list[Cells](), list[str]()
    for asset in tree:
        name, has_model = asset.row["feeder"], "network" in asset.row
        row: Cells = _unrated(asset.row) | {"modelled": True} if has_model else dict(asset.row)
        row |= {"metered": "shape" in row, "unread": listing(sorted(asset.facility.unread)) or None}
        problems += [*asset.facility.problems, *forecast.problems(name)]
        asset_values: Block = {"project.cost": asset.cost}
        if by_feeder and name != first:
            _, items, faults = by_feeder.of([name])
            asset_values, problems = asset_values | next(iter(items), {}), problems + faults
        if "load.peak_mw" in asset_values:
            row["by_season"] = {season: part | {"peak_mw": None} for season, part in row.get("by_season", {}).items()}
        assets.append(
            row | {key: asset_values[f"load.{key}"] for key in ("peak_mw", "shape") if f"load.{key}" in asset_values}
        )
        years += [
            (_unrated(part) if has_model else part) | {"asset": None if name == first else name} for part in rows[name]
        ]
        costs |= {} if asset_values["project.cost"] is None else {name: asset_values["project.cost"]}
    values = values | {"network": {"assets": assets, "in_table": True}} | ({"forecast": years} if years else {})
    if "shape" in assets[0] and len(tree) == 1:
        values = with_values(values, {"load.shape": assets[0]["shape"]})
    if costs and len(tree) == 1:
        values = with_values(values, {"project.cost": costs[first]})
    elif costs:
        listed = (values.get("project") or {}).get("cost_by_asset") or {}
        values = with_values(values, {"project.cost_by_asset": listed | costs})
    return FeederDraft(
        first, values, tuple(row["feeder"] for row in assets[1:] if "modelled" not in row), problems, True
    )


class _SettingsByAsset:
    """The settings of a table's entry, some of which name assets: each feeder takes those that name its own."""

    def __init__(self, values: Block, assets: list[str]) -> None:
        self.values, known = values, {folded(name): name for name in assets}
        self.paths: dict[tuple[str, ...], Any] = {}  # the keys that lead to each such setting, with its empty value
        self.items = defaultdict[str, list[tuple[tuple[str, ...], Any]]](list)  # by asset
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
                raise LmvError(
                    f"{'.'.join(path)}: the table has no asset {listing(stray)}. {suggestion(stray[0], assets)}"
                )
            self.paths[path] = type(setting)()
            for name, item in ((known[folded(name)], item) for name, item in named):
                self.items[name].append((path, [item | {key: name}] if key else {name: item}))

    def of(self, assets: list[TableAsset]) -> Block:
        settings = {path: empty.copy() for path, empty in self.paths.items()}
        for path, item in (pair for asset in assets for pair in self.items.get(asset.row["feeder"], ())):
            (settings[path].extend if isinstance(item, list) else settings[path].update)(item)
        values = self.values
        for path, setting in settings.items():
            values = _replaced(values, path, setting)
        return values


def _replaced(block: Block, path: tuple[str, ...], value: Any) -> Block:
    return block | {path[0]: _replaced(block[path[0]], path[1:], value) if path[1:] else value}
