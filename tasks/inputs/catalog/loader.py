"""From the catalog file to validated entries, with every problem found on the way."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from models.errors import LmvError, listing, suggestion
from models.solvers.choice import ENGINES
from tasks.inputs.catalog.asset_entries import Block, FeederDraft, as_assets, is_rated, is_table, table_feeders
from tasks.inputs.catalog.contents import DEFAULT_CATALOG, Catalog, Entry, Source
from tasks.inputs.catalog.document import read_document
from tasks.inputs.catalog.feeder_tables import FeederTable, read_bids, read_feeder_values, read_limits, with_values
from tasks.inputs.catalog.forecasting import FeederValues, ForecastTable
from tasks.inputs.catalog.messages import Model, under, validated
from tasks.inputs.catalog.names import check_feeder_names, folded, island_numbers
from tasks.inputs.catalog.neighbours import with_neighbours
from tasks.inputs.catalog.paths import is_glob, located, matching_files
from tasks.inputs.catalog.remote_files import fetch_named
from tasks.inputs.catalog.schema import BUILT_IN, Dataset, FeederSettings, Study
from tasks.inputs.forecasts.forecast_table import Forecast
from tasks.inputs.remote.addresses import address_of, cached_at, s3_address
from tasks.inputs.remote.mirror import fetched, fetching

T = TypeVar("T")
SECTIONS = ("study", "datasets", "defaults", "feeders", "resources", "feeder_values", "bids", "forecast")
MERGED_BY_KEY = ("load", "generation", "resources", "horizon", "finance")


def load_catalog(path: str | Path, engine: str | None = None) -> Catalog:
    catalog = read_catalog(path, engine)
    if catalog.problems:
        raise LmvError(*catalog.problems)
    return catalog


def read_catalog(path: str | Path, engine: str | None = None) -> Catalog:
    """Return the valid parts of a catalog, with the problems of the rest."""
    if engine and engine not in ENGINES:
        raise LmvError(f"There is no engine `{engine}`. {suggestion(engine, ENGINES)}")
    with fetching():
        catalog = _read(Catalog(_catalog_file(path), engine))
        for entry in catalog.entries:
            if address_of(Path(entry.network)):
                _ = entry.network_files  # following a model's Redirects fetches them
    return catalog


def _catalog_file(written: str | Path) -> Path:
    if address := s3_address(written):
        is_file = address.lower().endswith((".yaml", ".yml", ".json"))
        return fetched(cached_at(address if is_file else f"{address}/{DEFAULT_CATALOG}"))
    path = Path(written).absolute()
    return path / DEFAULT_CATALOG if path.is_dir() else path


def _read(catalog: Catalog) -> Catalog:
    document = read_document(catalog.path)
    fetch_named(catalog.path.parent, document)
    catalog.problems += [f"{key}: unknown key. {suggestion(key, SECTIONS)}" for key in document if key not in SECTIONS]
    study, datasets, defaults, feeders, resources = (_mapping(catalog, document.get(key), key) for key in SECTIONS[:5])

    catalog.study = _validate(catalog, Study, study, "study") or Study()
    for name, values in datasets.items():
        if spec := _validate(catalog, Dataset, values, f"datasets.{name}"):
            catalog.sources[name] = Source(name, spec, matching_files(catalog.path.parent, spec.path))
    if not feeders:
        catalog.problems.append("feeders: there is none. Add a feeder with its `network` and `load`.")
    shared = {
        "resources": resources,
        "horizon": catalog.study.horizon and catalog.study.horizon.model_dump(exclude_unset=True),
    }
    shared |= {"bids": document["bids"]} if document.get("bids") is not None else {}
    entries = _Entries(catalog, document, merge_settings(shared, defaults), list(datasets))
    entries.add({name: _mapping(catalog, values, f"feeders.{name}") for name, values in feeders.items()})
    catalog.entries = with_neighbours(catalog)
    catalog.warnings += entries.warnings()
    if not (catalog.entries or catalog.problems):
        catalog.problems.append("feeders: there is none, as no table of assets has a row. Add one.")
    catalog.problems += check_feeder_names(entry.name for entry in catalog.entries)
    catalog.problems = list(dict.fromkeys(catalog.problems))
    return catalog


def merge_settings(defaults: dict[str, Any], block: dict[str, Any]) -> dict[str, Any]:
    merged = defaults | block
    for key in MERGED_BY_KEY:
        if isinstance(defaults.get(key), dict) and isinstance(block.get(key), dict):
            merged[key] = defaults[key] | block[key]
    return merged


def _mapping(catalog: Catalog, value: Any, key: str) -> dict[str, Any]:
    if value is None or isinstance(value, dict):
        return value or {}
    catalog.problems.append(f"{key}: should be a mapping of keys to values, not {repr(value)[:60]}.")
    return {}


def _validate(catalog: Catalog, model: type[Model], values: Any, key: str) -> Model | None:
    try:
        return validated(model, values, key)
    except LmvError as error:
        catalog.problems += error.problems
        return None


def _networks(catalog: Catalog, name: str, network: Any) -> list[tuple[str, str]]:
    """Return the name and the source of each network of a `feeders` entry."""
    base = catalog.path.parent
    if not isinstance(network, str) or network.startswith(BUILT_IN):
        return [(name, network if isinstance(network, str) else "")]
    if not is_glob(base, network):
        return [(name, str(matching_files(base, network)[0]))]
    files = [file for file in matching_files(base, network) if file.is_file()]
    if (output := cached_at(catalog.bucket) if catalog.bucket else catalog.output) != base:
        files = [file for file in files if not file.is_relative_to(output)]
    by_folder = not is_glob(base, Path(network).name)  # feeders/*/Master.dss
    networks = [(file.parent.name if by_folder else file.stem, str(file)) for file in files]
    if not networks:
        catalog.problems.append(f"feeders.{name}.network: {network} matches no file in {base}. Correct the glob.")
    return networks


class _Entries:
    """Builds entries. A setting comes from `feeder_values`, else the feeder's own block, else the defaults."""

    def __init__(self, catalog: Catalog, document: Block, defaults: Block, datasets: list[str]) -> None:
        self.catalog, self.document, self.defaults, self.datasets = catalog, document, defaults, datasets
        self.by_feeder = self._section("feeder_values", FeederValues, read_feeder_values)
        self.forecast = self._section("forecast", ForecastTable, Forecast) or Forecast()
        self.forecast.is_given |= document.get("forecast") is not None
        self.forecast_islands = island_numbers(self.forecast.facilities)
        self.tables: dict[tuple[str, str], FeederTable | None] = {}  # of bids and limits, each read once
        self.bidders = Counter[str]()  # how many feeders use each file of bids

    def _section(self, key: str, model: Any, read: Callable[[Path, Any], T]) -> T | None:
        if (section := self.document.get(key)) is None:
            return None
        spec = _validate(self.catalog, model, {"path": section} if isinstance(section, str) else section, key)
        return spec and self._read(key, spec.path, lambda path: read(path, spec))

    def _read(self, key: str, path: str, read: Callable[[Path], T]) -> T | None:
        try:
            return read(located(self.catalog.path.parent, path))
        except LmvError as error:
            self.catalog.problems += [f"{key}: {problem}" for problem in error.problems]
            return None

    def _table(self, key: str, path: Any) -> FeederTable | None:
        if isinstance(path, str) and (key, path) not in self.tables:
            self.tables[key, path] = self._read(key, path, read_bids if key == "bids" else read_limits)
        return self.tables[key, path] if isinstance(path, str) else None

    def add(self, blocks: dict[str, Block]) -> None:
        drafts = [(key, *draft) for key, block in blocks.items() for draft in self._drafts(key, block)]
        self.bidders.update(str(draft.values.get("bids")) for _, draft, _ in drafts)
        for key, draft, network in drafts:
            tables = filter(None, (self.by_feeder, self._table("bids", draft.values.get("bids"))))
            indexes = [self.forecast_islands, *(table.islands for table in tables)]
            numbers = {number for index in indexes for number in index.get(folded(draft.name), ())}
            names = [] if is_rated(draft.values.get("network")) else [f"{draft.name}-{n}" for n in sorted(numbers)]
            islands = {name: entry for name in names if (entry := self._entry(key, blocks[key], draft, network, name))}
            if entry := self._entry(key, blocks[key], draft, network, draft.name):
                self.catalog.entries.append(replace(entry, islands=islands))

    def warnings(self) -> list[str]:
        entries = self.catalog.entries
        tables = filter(None, (self.by_feeder, *self.tables.values()))
        warnings = [warning for table in tables for warning in table.warnings(entry.name for entry in entries)]
        horizons = filter(None, (entry.settings.horizon for entry in entries))
        warnings += self.forecast.warnings({case for horizon in horizons for case in horizon.cases})
        covered = {*self.by_feeder.rows, *self.by_feeder.islands} if self.by_feeder else set()
        if covered and (bare := [entry.name for entry in entries if folded(entry.name) not in covered]):
            warnings.append(f"feeder_values has no row for {listing(bare)}, so the catalog's own values apply.")
        return warnings

    def _drafts(self, key: str, block: Block) -> Iterator[tuple[FeederDraft, str]]:
        """Yield each feeder of an entry with the source of its network. A glob or a table of assets gives many."""
        catalog, values = self.catalog, merge_settings(self.defaults, block)
        if not is_table(network := values.get("network")):
            yield from ((FeederDraft(name, values), file) for name, file in _networks(catalog, key, network))
            return
        try:
            source = located(catalog.path.parent, values["network"]["assets"])
            for draft in table_feeders(source, values, self.forecast, self.by_feeder, catalog.warnings):
                model = draft.values["network"] if isinstance(draft.values["network"], str) else ""
                is_file = model and not model.startswith(BUILT_IN)
                yield draft, str(matching_files(catalog.path.parent, model)[0]) if is_file else model
        except LmvError as error:
            catalog.problems += [under(f"feeders.{key}", problem) for problem in error.problems]

    def _entry(self, key: str, block: Block, draft: FeederDraft, network: str, feeder: str) -> Entry | None:
        """Build a feeder's entry. If its settings are valid without its rows in tables, a fault fails it alone."""
        catalog, faults, row = self.catalog, list(draft.problems), Block()
        if self.by_feeder:
            _, items, problems = self.by_feeder.of([draft.name, feeder])
            row, faults = {name: value for item in items for name, value in item.items()}, faults + problems
        try:
            values = self._with_forecast(draft, feeder, faults) | ({"engine": catalog.engine} if catalog.engine else {})
            try:
                row = {name: value for name, value in row.items() if not (name == "engine" and catalog.engine)}
                settings = self._settings(self._with_tables(with_values(values, row), draft, feeder, faults))
            except LmvError as error:
                settings = self._settings(_without_rows(values, merge_settings(self.defaults, block), row))
                faults += [
                    f"feeder_values, row {feeder}: " * (text.split(":")[0] in row) + text for text in error.problems
                ]
            horizon = settings.horizon
            if horizon and self.forecast.is_given:  # a feeder that the forecast leaves out needs no years or growth
                horizon = horizon.model_copy(update={"years": 1, "growth": 0.0})
            if not faults:
                settings.model_copy(update={"horizon": horizon}).require_whole_horizon()
        except LmvError as error:
            catalog.problems += [under(self._origin(key, block, problem), problem) for problem in error.problems]
            return None
        if not set(settings.datasets().values()) <= catalog.sources.keys():
            return None
        sources = {dataset: catalog.sources[dataset] for dataset in settings.datasets().values()}
        entry = Entry(draft.name, network, settings, catalog.study, sources, catalog.path.parent)
        return replace(entry, problems=tuple(dict.fromkeys(faults))) if faults else entry

    def _origin(self, key: str, block: Block, problem: str) -> str:
        """Return the part of the catalog in which a problem's setting is written."""
        section = problem.split(":")[0].split(".")[0]
        if section not in block and section in (self.document.get("defaults") or ()):
            return "defaults"
        return "" if section in ("resources", "bids", "forecast") and section not in block else f"feeders.{key}"

    def _settings(self, values: Block) -> FeederSettings:
        settings = validated(FeederSettings, values)
        used = reversed(settings.datasets().items())
        if unknown := {name: setting for setting, name in used if name not in self.datasets}:
            raise LmvError(
                *(
                    f"{key}: there is no dataset `{name}`. {suggestion(name, self.datasets)}"
                    for name, key in unknown.items()
                )
            )
        return settings

    def _with_forecast(self, draft: FeederDraft, feeder: str, faults: list[str]) -> Block:
        """An island with rows of its own in the forecast takes those."""
        network = as_assets(draft.name, draft.values.get("network"))
        values, rows = draft.values | ({"network": network} if "network" in draft.values else {}), list[Block]()
        asset = draft.values["network"] if is_rated(network) and "assets" not in draft.values["network"] else {}
        for name in dict.fromkeys((feeder, draft.name)):
            if not rows and not (draft.of_table and name == draft.name):
                rows = self.forecast.rows(name, asset and asset | {"feeder": name})
                faults += self.forecast.problems(name)
        return values | ({"forecast": rows} if rows else {})

    def _with_tables(self, values: Block, draft: FeederDraft, feeder: str, faults: list[str]) -> Block:
        """Return the settings with the feeder's own rows in place of the paths of bids and limits."""
        names = [draft.name, feeder, *draft.below]
        if isinstance(path := values.get("bids"), str):
            table, is_shared = self._table("bids", path), self.bidders[path] > 1
            if table and is_shared and table.rows.keys() == {""}:
                self.catalog.problems.append(
                    f"bids: several feeders use {path}, so say whose each is. Fill in `feeder`."
                )
            _, bids, problems = table.of(names if is_shared else ["", *names]) if table else ("", [], [])
            values = values | {"bids": bids}
            faults += [f"bids: {problem}" for problem in problems]
        for name, scenario in _scenarios_with_tables(values).items():
            table = self._table(f"scenarios.{name}.limits", scenario["limits"])
            _, limits, problems = table.of(["", draft.name, *draft.below]) if table else ("", [], [])
            if table and table.rows and not (limits or problems):
                problems = [f"{table.name} has no row for {draft.name}. Add one."]
            values = values | {"scenarios": values["scenarios"] | {name: scenario | {"limits": dict(limits)}}}
            faults += [f"scenarios.{name}.limits: {problem}" for problem in problems]
        return values


def _scenarios_with_tables(values: Block) -> dict[str, Block]:
    scenarios = values["scenarios"] if isinstance(values.get("scenarios"), dict) else {}
    return {
        name: block
        for name, block in scenarios.items()
        if isinstance(block, dict) and isinstance(block.get("limits"), str)
    }


def _without_rows(values: Block, of_catalog: Block, row: Block) -> Block:
    """Return a feeder's settings less what its rows in tables gave them. They are never solved."""
    values = ({"price": 0.0} if "price" in row else {}) | values | {"load": values.get("load") or {}}
    if isinstance(values["load"], dict):
        values["load"] = values["load"] | {"shape": (of_catalog.get("load") or {}).get("shape")}
    if isinstance(values.get("bids"), str):
        values["bids"] = ()
    for name, scenario in _scenarios_with_tables(values).items():
        values["scenarios"] = values["scenarios"] | {name: scenario | {"limits": None}}
    if is_table(of_catalog.get("network")) and is_rated(values["network"]):
        values["network"] = {"assets": [{"feeder": values["network"]["assets"][0]["feeder"]}], "in_table": True}
    return values | {"forecast": of_catalog.get("forecast", ())}
