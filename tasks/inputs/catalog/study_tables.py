"""The tables that a study names. Each is read once, and every feeder gets its own rows in its settings."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from models.errors import LmvError, listing
from tasks.inputs.catalog import feeder_tables
from tasks.inputs.catalog.equipment import read_equipment
from tasks.inputs.catalog.feeder_tables import Block, FeederTable, as_bid, as_limit, value_at, with_value
from tasks.inputs.catalog.forecasting import Asset, AssetTable
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.names import folded
from tasks.inputs.catalog.paths import is_glob, located, matching_files
from tasks.inputs.catalog.schema import BUILT_IN, Settings
from tasks.inputs.forecasts.asset_table import ASSET_COLUMNS, FeederDraft, asset_warnings, read_assets, table_feeders
from tasks.inputs.forecasts.forecast_table import Forecast

T = TypeVar("T")


def is_table(given: Any) -> bool:
    """Say whether a setting is a path or a DataFrame, and not the rows themselves."""
    return isinstance(given, str | os.PathLike) or hasattr(given, "columns")


def is_rated(network: Any) -> bool:
    """Say whether a `network` is assets with no model."""
    return isinstance(network, dict) and not network.keys() & {"lines", "loads", "bus"}


def tables_in(values: Block) -> dict[tuple[str, ...], Any]:
    """Return the tables that these settings name, by the keys that lead to each."""
    scenarios = values["scenarios"] if isinstance(values.get("scenarios"), dict) else {}
    paths = [("bids",), *(("scenarios", name, "limits") for name in scenarios), ("equipment",)]
    return {path: given for path in paths if is_table(given := value_at(values, path))}


def without_tables(values: Block) -> Block:
    for path in tables_in(values):
        values = with_value(values, path, None if path[-1] == "limits" else ())
    return values


class StudyTables:
    def __init__(self, folder: Path, results: Path | None = None) -> None:
        """Paths are relative to `folder`. A glob of networks passes over the folder of the `results`."""
        self.folder, self.results, self.problems, self.notes = folder, results, list[str](), list[str]()
        self.forecast = Forecast()
        self.by_feeder: FeederTable | None = None  # `feeder_values`
        self.bidders = Counter[str]()  # how many feeders use each file of bids
        self._read: dict[tuple[str, object], Any] = {}

    def source(self, given: Any) -> Any:
        return located(self.folder, os.fspath(given)) if isinstance(given, str | os.PathLike) else given

    def read(self, key: str, given: Any, reader: Callable[[Any], T]) -> T | None:
        """Return what the reader makes of a setting's table. If it cannot be read, that is added to `problems`."""
        if (known := (key, given if isinstance(given, str) else id(given))) not in self._read:
            try:
                self._read[known] = reader(self.source(given))
            except LmvError as error:
                self._read[known] = None
                self.problems += [f"{key}: {problem}" for problem in error.problems]
        return self._read[known]

    def bids(self, values: Block) -> FeederTable | None:
        return self.read("bids", values["bids"], feeder_tables.read_bids) if is_table(values.get("bids")) else None

    def drafts(self, name: str, values: Block) -> list[FeederDraft]:
        """Return the feeders of an entry. A glob or a table of assets gives many."""
        network: Any = values.get("network")
        if isinstance(network, str) and not network.startswith(BUILT_IN) and is_glob(self.folder, network):
            files = [file for file in matching_files(self.folder, network) if file.is_file()]
            files = [file for file in files if self.results == self.folder or self.results not in file.parents]
            if not files:
                raise LmvError(f"network: {network} matches no file in {self.folder}. Correct the glob.")
            by_folder = not is_glob(self.folder, Path(network).name)  # feeders/*/Master.dss
            return [FeederDraft(file.parent.name if by_folder else file.stem, values, file=str(file)) for file in files]
        if is_rated(network) and "assets" not in network:
            if not (asset := validated(Asset, network, "network")).is_rated:
                raise LmvError("network: give `rating_mw` for an asset with no model, a file, or `lines` and `loads`.")
            row = asset.model_dump(exclude_defaults=True) | {"feeder": name, "metered": True}
            return [FeederDraft(name, values | {"network": {"assets": [row]}}, asset=row)]
        if not (is_rated(network) and is_table(network["assets"])):
            return [FeederDraft(name, values)]
        spec = validated(AssetTable, network | {"assets": "the table"}, "network")
        try:
            table = FeederTable(self.source(network["assets"]), ASSET_COLUMNS, spec=spec)
            trees = read_assets(table, spec, self.forecast)
        except LmvError as error:
            raise LmvError(*(f"network.assets: {problem}" for problem in error.problems)) from None
        self.notes += asset_warnings(table)
        return list(table_feeders(trees, values, self.by_feeder))

    def with_rows(self, draft: FeederDraft, feeder: str) -> tuple[Block, list[str]]:
        """Return the settings with the rows of each table in place of its path, and the problems of those rows.

        `feeder` is the draft's name, or that of one of its islands. An island with a forecast of its own takes that.
        """
        values, problems, names = dict(draft.values), list(draft.problems), [draft.name, *draft.below]
        for name in (name for name in dict.fromkeys((feeder, draft.name)) if not draft.of_table or name != draft.name):
            rows, faults = self.forecast.rows(name, draft.asset, {})
            problems += faults
            if rows:
                values["forecast"] = rows
                break
        for path, given in tables_in(values).items():
            key, faults = ".".join(path), list[str]()
            if key == "equipment":
                items: Any = self.read(key, given, read_equipment) or ()
            elif key == "bids":
                table, is_shared = self.bids(values), self.bidders[str(given)] > 1
                if table and is_shared and table.rows.keys() == {""}:
                    self.problems.append(f"bids: several feeders use {given}, so say whose each is. Fill in `feeder`.")
                items, faults = table.items([""] * (not is_shared) + [*names, feeder], as_bid) if table else ([], [])
            else:
                table = self.read(key, given, feeder_tables.read_limits)
                limits, faults = table.items(["", *names], as_limit) if table else ([], [])
                if not (items := dict(limits)) and table and table.rows and not faults:
                    faults = [f"{table.name} has no row for {draft.name}. Add one."]
            values = with_value(values, path, items)
            problems += [f"{key}: {fault}" for fault in faults]
        return values, problems

    def warnings(self, feeders: dict[str, Settings]) -> list[str]:
        tables = (table for table in self._read.values() if isinstance(table, FeederTable))
        warnings = self.notes + [warning for table in tables for warning in table.warnings(feeders)]
        horizons = (settings.horizon for settings in feeders.values() if settings.horizon)
        warnings += self.forecast.warnings({case for horizon in horizons for case in horizon.cases})
        if self.by_feeder and (named := self.by_feeder.rows.keys() | self.by_feeder.islands):
            bare = listing(name for name in feeders if folded(name) not in named)
            warnings += [f"feeder_values has no row for {bare}, so the catalog's own values apply."] * bool(bare)
        return warnings
