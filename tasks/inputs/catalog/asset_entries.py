"""From `network: {assets: ...}` to a feeder for each row or tree, and from `network: {rating_mw: ...}` to one."""

from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.feeder_values import with_values
from tasks.inputs.catalog.forecasting import Asset, AssetTable
from tasks.inputs.catalog.messages import Model, validated
from tasks.inputs.catalog.paths import located
from tasks.inputs.forecasts.asset_table import AssetTree, Cells, read_assets

Block = dict[str, Any]
RATINGS = ("rating_mw", "rating_mva")


class Listed(NamedTuple):
    """A feeder that a table gives."""

    name: str
    values: Block
    below: tuple[str, ...] = ()  # the assets that it holds besides its own
    unrated: tuple[str, ...] = ()  # those of them that are studied on a model of their own


def is_table(network: Any) -> bool:
    return isinstance(network, dict) and isinstance(network.get("assets"), str)


def is_rated(network: Any) -> bool:
    """Whether it is assets with no model."""
    return isinstance(network, dict) and not network.keys() & {"lines", "loads"}


def as_assets(name: str, network: Any) -> Any:
    """A lone rated asset as a tree of one. Any other network is left as it is."""
    if not is_rated(network) or "assets" in network:
        return network
    asset = _validated(Asset, network)
    if not asset.is_rated:
        raise LmvError("network: give `rating_mw` for an asset with no model, or a file, or `lines` and `loads`.")
    return {"assets": [asset.model_dump(exclude_defaults=True) | {"feeder": name, "metered": True}]}


def table_feeders(folder: Path, values: Block, by_feeder: dict[str, Block], warnings: list[str]) -> Iterator[Listed]:
    """`values` are the settings of the table's entry, and `by_feeder` the rows of `feeder_values`."""
    spec = _validated(AssetTable, values["network"])
    try:
        trees, found = read_assets(located(folder, spec.assets), spec)
    except LmvError as error:
        raise LmvError(*(f"network.assets: {problem}" for problem in error.problems)) from None
    warnings += found
    _refuse_strays(values, [row["feeder"] for tree in trees for row in tree.rows])
    for tree in trees:
        modelled = [row for row in tree.rows if "network" in row]
        for row in modelled:
            yield Listed(row["feeder"], _with_model(_own_part(values, {row["feeder"]}), row, tree))
        if len(tree.rows) > len(modelled):
            yield _without_model(values, tree, by_feeder)


def _validated(model: type[Model], network: Block) -> Model:
    try:
        return validated(model, network)
    except LmvError as error:
        raise LmvError(
            *(f"network{'.' * (not problem.startswith(':'))}{problem}" for problem in error.problems)
        ) from None


def _with_model(values: Block, row: Cells, tree: AssetTree) -> Block:
    """The row's peak, shape and cost hold for the model, which has ratings of its own."""
    own = {"load.shape": row.get("shape"), "project.cost": tree.costs.get(row["feeder"])}
    own["load.peak_mw"] = row["peak_mw"] if row.get("peak_mw", 0) > 0 else None
    stated = {key: value for key, value in own.items() if value is not None}
    return with_values(values, stated) | {"network": row["network"]}


def _without_model(values: Block, tree: AssetTree, by_feeder: dict[str, Block]) -> Listed:
    """A row with a model stays as load on its bank, but unrated, so that its need is counted once."""
    first, *below = names = [row["feeder"] for row in tree.rows]
    unrated = tuple(row["feeder"] for row in tree.rows if "network" in row)
    if first in unrated:
        raise LmvError(f"network.assets: {first} has a `network` and assets below it. Clear their `parent`.")
    rows, costs = [], dict(tree.costs)
    for row in tree.rows:
        name = row["feeder"]
        own = by_feeder.get(name, {}) if name != first else {}
        rows.append({key: cell for key, cell in row.items() if name not in unrated or key not in ("network", *RATINGS)})
        rows[-1] |= {"metered": True} if "shape" in row else {}
        rows[-1] |= {"modelled": True} if name in unrated else {}
        rows[-1] |= {key: own[f"load.{key}"] for key in ("peak_mw", "shape") if f"load.{key}" in own}
        costs |= {name: own["project.cost"]} if "project.cost" in own else {}
    values = _own_part(values, set(names) - set(unrated)) | {"network": {"assets": rows, "in_table": True}}
    if "shape" in rows[0] and not below:
        values = with_values(values, {"load.shape": rows[0]["shape"]})
    if costs:
        values = with_values(values, {"project.cost_by_asset": costs} if below else {"project.cost": costs[first]})
    return Listed(first, values, tuple(below), unrated)


def _by_asset(values: Block) -> Iterator[tuple[str, Any, str, str | None]]:
    """The settings that name assets: each with its section, its key, and the key of the name in its items."""
    yield "load", values.get("load"), "spot_loads", "bus"
    yield "project", values.get("project"), "upgrades", "branch"
    yield "project", values.get("project"), "cost_by_asset", None
    seasons = values.get("seasons")
    for name, season in seasons.items() if isinstance(seasons, dict) else ():
        yield f"seasons.{name}", season, "rating_mva", None


def _names(section: Any, key: str, naming: str | None) -> list[str]:
    items = section.get(key) if isinstance(section, dict) else None
    if naming is None:
        return list(map(str, items)) if isinstance(items, dict) else []
    named = isinstance(items, list) and all(isinstance(item, dict) and naming in item for item in items)
    return [str(item[naming]) for item in items or ()] if named else []


def _refuse_strays(values: Block, assets: list[str]) -> None:
    for path, section, key, naming in _by_asset(values):
        if stray := [name for name in _names(section, key, naming) if name not in assets]:
            raise LmvError(f"{path}.{key}: the table has no asset {listing(stray)}. {suggestion(stray[0], assets)}")


def _own_part(values: Block, assets: set[str]) -> Block:
    """The table's settings, less what they say of other assets."""
    if not any(_names(*found[1:]) for found in _by_asset(values)):
        return values
    values = deepcopy(values)
    for _, section, key, naming in _by_asset(values):
        if names := _names(section, key, naming):
            if naming is None:
                section[key] = {str(name): item for name, item in section[key].items() if str(name) in assets}
            else:
                pairs = zip(names, section[key], strict=True)
                section[key] = [item | {naming: name} for name, item in pairs if name in assets]
    return values
