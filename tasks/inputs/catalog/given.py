"""The network and the tables that `lmv.evaluate` is given, in any form that a catalog takes or as DataFrames."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.feeder_tables import Block
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.names import folded
from tasks.inputs.catalog.schema import NetworkTables
from tasks.inputs.catalog.study_tables import StudyTables, is_rated, is_table
from tasks.inputs.forecasts.forecast_table import Forecast
from tasks.inputs.network.formats.plain_tables import read_tables


def given_feeder(net: Any, settings: Block) -> tuple[Any, Block, list[str]]:
    """Return a network or the path of one, the feeder's settings, and warnings. Assets have no network."""
    if not isinstance(net, str | os.PathLike | Mapping):
        raise LmvError(
            f"`net` is a {type(net).__name__}. Pass a pandapower network, or a `network` as the catalog has it: "
            "a path, {'rating_mw': 11.7}, {'assets': ...} or {'lines': ..., 'loads': ..., 'kv': ...}."
        )
    if isinstance(net, Mapping) and "bus" not in net:
        net = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in net.items()}
    settings, tables = settings | {"network": net}, StudyTables(Path())
    name, forecast, bids = settings.pop("feeder", None), settings.get("forecast"), settings.get("bids")
    if isinstance(forecast, pd.DataFrame) and "feeder" not in forecast:
        settings["forecast"] = [row.dropna().to_dict() for _, row in forecast.astype(object).iterrows()]
    elif is_table(forecast):
        tables.forecast = Forecast(tables.source(settings.pop("forecast")), TableOfLoads())
    is_rows = isinstance(bids, list | tuple) and all(isinstance(bid, dict) for bid in bids)
    if bids is not None and (is_rows or isinstance(bids, pd.DataFrame)):
        settings["bids"] = pd.DataFrame(bids, dtype=object) if len(bids) else ()
    drafts = tables.drafts("asset", settings)
    chosen = [draft for draft in drafts if name is None or len(drafts) == 1 or folded(draft.name) == folded(name)]
    if len(chosen) != 1:
        remedy = suggestion(str(name or ""), (draft.name for draft in drafts))
        raise LmvError(f"`net` has {len(drafts)} feeders. Name one with feeder=. {remedy}")
    for key, table in (("forecast", tables.forecast.table), ("bids", tables.bids(settings))):
        if table and name is None and not chosen[0].of_table:
            names = [records[0].values["feeder"] for feeder, records in table.rows.items() if feeder]
            if len(names) > 1:
                raise LmvError(f"{key}: the rows are for several feeders, {listing(names)}. Name one with feeder=.")
            name = next(iter(names), None)
    draft = chosen[0] if chosen[0].of_table or name is None else chosen[0]._replace(name=name)
    values, problems = tables.with_rows(draft, draft.name)
    if problems or tables.problems:
        raise LmvError(*tables.problems, *problems)
    if is_rated(values["network"]):
        return None, values, tables.notes
    if isinstance(network := values.pop("network"), dict) and "bus" not in network:
        spec = validated(NetworkTables, network, "network")
        network = read_tables(spec, tables.source(spec.lines), tables.source(spec.loads))
    return draft.file or network, values, tables.notes
