"""The network and the tables that `lmv.evaluate` is given, in any form that a catalog takes or as DataFrames."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.asset_entries import Block, FeederDraft, as_assets, table_feeders
from tasks.inputs.catalog.feeder_tables import read_bids
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.names import folded
from tasks.inputs.catalog.paths import is_glob, matching_files
from tasks.inputs.catalog.schema import NetworkTables
from tasks.inputs.forecasts.forecast_table import Forecast
from tasks.inputs.network.formats.plain_tables import read_tables


def given_feeder(net: Any, settings: Block) -> tuple[Any, Block, list[str]]:
    """Return a network or the path of one, the feeder's settings, and warnings. Assets have no network."""
    settings, warnings, forecast = dict(settings), list[str](), Forecast()
    name = settings.pop("feeder", None)
    if _is_path(rows := settings.get("forecast")) or "feeder" in getattr(rows, "columns", ()):
        forecast = Forecast(_source(settings.pop("forecast")), TableOfLoads())
    elif rows is not None and hasattr(rows, "iterrows"):
        settings["forecast"] = [row.dropna().to_dict() for _, row in rows.astype(object).iterrows()]
    if isinstance(net, Mapping) and "bus" not in net:
        net = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in net.items()}
    drafts = _drafts(net, settings, forecast, warnings)
    chosen = [draft for draft in drafts if name is None or len(drafts) == 1 or folded(draft.name) == folded(name)]
    if len(chosen) != 1:
        names = [draft.name for draft in drafts]
        raise LmvError(f"`net` has {len(drafts)} feeders. Name one with feeder=. {suggestion(str(name or ''), names)}")
    (draft,) = chosen
    values, problems = dict(draft.values), draft.problems
    if forecast.facilities and not draft.of_table:
        name = _only("forecast", name, [facility.name for facility in forecast.facilities.values()])
        values["forecast"] = forecast.rows(
            name, {"feeder": name} | net if isinstance(net, dict) and "rating_mw" in net else {}
        )
        problems += forecast.problems(name)
    if _is_table(bids := values.get("bids")):
        table = read_bids(_source(bids))
        spellings = [rows.spelling for key, rows in table.rows.items() if key]
        feeders = [draft.name, *draft.below] if draft.of_table else [_only("bids", name, spellings)]
        _, values["bids"], faults = table.of(["", *feeders])
        problems += [f"bids: {fault}" for fault in faults]
    elif hasattr(bids, "to_dict"):
        values["bids"] = ()
    if problems:
        raise LmvError(*problems)
    if isinstance(network := values["network"], dict) and "bus" not in network and network.keys() & {"lines", "loads"}:
        spec = validated(NetworkTables, network, "network")
        values["network"] = read_tables(spec, _source(spec.lines), _source(spec.loads))
    elif isinstance(network, dict) and "bus" not in network:
        return None, values | {"network": as_assets("asset", network)}, warnings
    return values.pop("network"), values, warnings


def _drafts(net: Any, settings: Block, forecast: Forecast, warnings: list[str]) -> list[FeederDraft]:
    if not (_is_path(net) or isinstance(net, Mapping)):
        raise LmvError(
            f"`net` is a {type(net).__name__}. Pass a pandapower network, or a `network` as the catalog has it: "
            "a path, {'rating_mw': 11.7}, {'assets': ...} or {'lines': ..., 'loads': ..., 'kv': ...}."
        )
    if isinstance(net, str) and is_glob(Path(), net):
        by_folder = not is_glob(Path(), Path(net).name)
        files = matching_files(Path(), net)
        return [
            FeederDraft(file.parent.name if by_folder else file.stem, settings | {"network": file}) for file in files
        ]
    if _is_path(net) or not (isinstance(assets := net.get("assets"), str) or hasattr(assets, "to_dict")):
        return [FeederDraft("", settings | {"network": net})]
    values = settings | {"network": net | {"assets": "the table"}}
    return list(table_feeders(_source(assets), values, forecast, None, warnings))


def _only(table: str, name: str | None, names: list[str]) -> str:
    if name is None and len(names) > 1:
        raise LmvError(f"{table}: the rows are for several feeders, {listing(names)}. Name this one with feeder=.")
    return next(iter(names), "") if name is None else name


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _is_table(given: Any) -> bool:
    is_rows = isinstance(given, list | tuple) and all(isinstance(row, dict) for row in given)
    return _is_path(given) or ((is_rows or hasattr(given, "to_dict")) and len(given) > 0)


def _source(given: Any) -> Any:
    return Path(given).expanduser() if _is_path(given) else given
