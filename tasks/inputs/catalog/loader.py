"""From the catalog file to validated entries, with every problem found on the way."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from models.errors import LmvError, listing, suggestion
from models.solvers.choice import ENGINES
from tasks.inputs.catalog.asset_entries import Listed, as_assets, is_rated, is_table, table_feeders
from tasks.inputs.catalog.bid_tables import BidTables
from tasks.inputs.catalog.contents import DEFAULT_CATALOG, Catalog, Entry, Source
from tasks.inputs.catalog.document import read_document
from tasks.inputs.catalog.feeder_values import read_feeder_values, with_values
from tasks.inputs.catalog.forecasting import ForecastTable
from tasks.inputs.catalog.limit_tables import LimitTables
from tasks.inputs.catalog.messages import Model, validated
from tasks.inputs.catalog.names import check_feeder_names
from tasks.inputs.catalog.neighbours import with_neighbours
from tasks.inputs.catalog.paths import is_glob, located, matching_files
from tasks.inputs.catalog.remote_files import fetch_named
from tasks.inputs.catalog.schema import BUILT_IN, Dataset, FeederSettings, FeederValues, Study
from tasks.inputs.forecasts.forecast_table import Forecast, read_forecast
from tasks.inputs.remote.addresses import address_of, cached_at, s3_address
from tasks.inputs.remote.mirror import fetched, fetching

SECTIONS = ("study", "datasets", "defaults", "feeders", "resources", "feeder_values", "bids", "forecast")
MERGED_BY_KEY = ("load", "generation", "resources", "horizon", "finance")


def load_catalog(path: str | Path, engine: str | None = None) -> Catalog:
    catalog = read_catalog(path, engine)
    if catalog.problems:
        raise LmvError(*catalog.problems)
    return catalog


def read_catalog(path: str | Path, engine: str | None = None) -> Catalog:
    """The valid parts of a catalog, and the problems of the rest."""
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
    rows = _feeder_values(catalog, document.get("feeder_values"))
    forecast = _forecast(catalog, document.get("forecast"))
    entries = _Entries(catalog, shared, defaults, list(datasets), rows, forecast)
    for name, values in feeders.items():
        entries.add(name, _mapping(catalog, values, f"feeders.{name}"))
    catalog.entries = with_neighbours(catalog)
    if unused := sorted(entries.unused_rows):
        catalog.warnings.append(
            f"feeder_values: no feeder is called {listing(unused)}, so that row is not used. "
            + suggestion(unused[0], (entry.name for entry in catalog.entries))
        )
    catalog.warnings += entries.limit_tables.warnings([entry.name for entry in catalog.entries])
    catalog.warnings += entries.bid_tables.warnings()
    catalog.problems += entries.bid_tables.problems()
    if forecast:
        cases = {name for entry in catalog.entries if entry.settings.horizon for name in entry.settings.horizon.cases}
        catalog.warnings += forecast.warnings + forecast.stray_cases(cases)
    with_rows = {*entries.rows, *entries.island_rows}
    if entries.rows and (bare := [entry.name for entry in catalog.entries if entry.name not in with_rows]):
        catalog.warnings.append(f"feeder_values has no row for {listing(bare)}, so the catalog's own values apply.")
    catalog.problems += check_feeder_names(entry.name for entry in catalog.entries)
    catalog.problems = list(dict.fromkeys(catalog.problems))
    return catalog


def merge_settings(defaults: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    merged = defaults | own
    for key in MERGED_BY_KEY:
        if isinstance(defaults.get(key), dict) and isinstance(own.get(key), dict):
            merged[key] = defaults[key] | own[key]
    return merged


def _mapping(catalog: Catalog, value: Any, key: str) -> dict[str, Any]:
    if value is None or isinstance(value, dict):
        return value or {}
    catalog.problems.append(f"{key}: should be a mapping of keys to values, not {repr(value)[:60]}.")
    return {}


def _validate(catalog: Catalog, model: type[Model], values: Any, key: str) -> Model | None:
    try:
        return validated(model, values)
    except LmvError as error:
        catalog.problems += [_under(key, problem) for problem in error.problems]
        return None


def _under(key: str, problem: str) -> str:
    return f"{key}{'.' if key and not problem.startswith(':') else ''}{problem}"


def _networks(catalog: Catalog, name: str, network: Any) -> list[tuple[str, str]]:
    """The name and source of each network of a `feeders` entry."""
    base = catalog.path.parent
    if not isinstance(network, str) or network.startswith(BUILT_IN):
        return [(name, network if isinstance(network, str) else "")]
    if not is_glob(base, network):
        return [(name, str(matching_files(base, network)[0]))]
    files = [file for file in matching_files(base, network) if file.is_file()]
    if (output := cached_at(catalog.bucket) if catalog.bucket else catalog.output) != base:
        files = [file for file in files if not file.is_relative_to(output)]
    by_folder = not is_glob(base, Path(network).name)  # feeders/*/Master.dss
    found = [(file.parent.name if by_folder else file.stem, str(file)) for file in files]
    if not found:
        catalog.problems.append(f"feeders.{name}.network: {network} matches no file in {base}. Correct the glob.")
    return found


def _feeder_values(catalog: Catalog, section: Any) -> dict[str, dict[str, Any]]:
    if section is None:
        return {}
    spec = _validate(catalog, FeederValues, {"path": section} if isinstance(section, str) else section, "feeder_values")
    try:
        if spec:
            return read_feeder_values(located(catalog.path.parent, spec.path), spec)
    except LmvError as error:
        catalog.problems += [f"feeder_values: {problem}" for problem in error.problems]
    return {}


def _forecast(catalog: Catalog, section: Any) -> Forecast | None:
    if section is None:
        return None
    spec = _validate(catalog, ForecastTable, {"path": section} if isinstance(section, str) else section, "forecast")
    try:
        if spec:
            return read_forecast(located(catalog.path.parent, spec.path), spec)
    except LmvError as error:
        catalog.problems += [f"forecast: {problem}" for problem in error.problems]
    return Forecast()


class _Entries:
    """Builds entries. A setting comes from the spreadsheet, else the feeder's own block, else the defaults."""

    def __init__(
        self,
        catalog: Catalog,
        shared: dict[str, Any],
        defaults: dict[str, Any],
        datasets: list[str],
        rows: dict[str, Any],
        forecast: Forecast | None,
    ) -> None:
        self.catalog, self.datasets, self.rows, self.forecast = catalog, datasets, rows, forecast
        self.defaults, self.stated_defaults = merge_settings(shared, defaults), defaults
        self.unused_rows, self.limit_tables = set(rows), LimitTables(catalog.path.parent)
        self.bid_tables = BidTables(catalog.path.parent)
        self.island_rows: dict[str, list[str]] = {}
        for name in dict.fromkeys([*rows, *(forecast.rows if forecast else ())]):
            stem, _, island = name.rpartition("-")
            if island.isdigit():
                self.island_rows.setdefault(stem, []).append(name)

    def add(self, key: str, own: dict[str, Any]) -> None:
        values = merge_settings(self.defaults, own)
        bidding = self.bid_tables.feeders(values.get("bids"))
        for listed, network in self._feeders(key, values):
            name, row = listed.name, self.rows.get(listed.name, {})
            with_bids = [one for one in bidding if one.rpartition("-")[0] == name and one.rpartition("-")[2].isdigit()]
            islands = {
                one: self._entry(key, own, listed, network, one, row | self.rows.get(one, {}))
                for one in dict.fromkeys([*self.island_rows.get(name, ()), *with_bids])
                if network or not is_rated(listed.values.get("network"))
            }
            self.unused_rows -= {name, *listed.below, *islands}
            if entry := self._entry(key, own, listed, network, name, row):
                self.catalog.entries.append(replace(entry, islands={one: own for one, own in islands.items() if own}))

    def _feeders(self, key: str, values: dict[str, Any]) -> Iterator[tuple[Listed, str]]:
        """Each with the source of its network. A glob or a table of assets gives many."""
        catalog = self.catalog
        if not is_table(values.get("network")):
            yield from ((Listed(name, values), file) for name, file in _networks(catalog, key, values.get("network")))
            return
        try:
            for listed in table_feeders(catalog.path.parent, values, self.rows, catalog.warnings):
                for _, file in _networks(catalog, listed.name, listed.values["network"])[:1]:
                    yield listed, file
        except LmvError as error:
            catalog.problems += [_under(f"feeders.{key}", problem) for problem in error.problems]

    def _settings(self, listed: Listed, feeder: str, values: dict[str, Any]) -> FeederSettings:
        """An island with rows of its own in the forecast takes those."""
        if "network" in values:
            values = values | {"network": as_assets(listed.name, values["network"])}
        if self.forecast:
            rows = self.forecast.of(feeder, listed.below, listed.unrated) or self.forecast.of(listed.name)
            values = values | ({"forecast": rows} if rows else {})
        modelless = [name for name in listed.below if name not in listed.unrated]
        values = self.bid_tables.filled_in(values, listed.name, feeder, *modelless)
        settings = validated(FeederSettings, self.limit_tables.filled_in(values, listed.name))
        if not self.forecast:
            settings.require_whole_horizon()
        return settings

    def _entry(
        self, key: str, own: dict[str, Any], listed: Listed, network: str, feeder: str, row: dict[str, Any]
    ) -> Entry | None:
        catalog, name = self.catalog, listed.name
        values = with_values(listed.values, row) | ({"engine": catalog.engine} if catalog.engine else {})
        try:
            settings = self._settings(listed, feeder, values)
            problems = [
                f"{setting}: there is no dataset `{dataset}`. {suggestion(dataset, self.datasets)}"
                for setting, dataset in settings.datasets().items()
                if dataset not in self.datasets
            ]
        except LmvError as error:
            problems = error.problems
        for problem in problems:
            setting = problem.split(":")[0]
            section = setting.split(".")[0]
            origin = "defaults" if section in self.stated_defaults and section not in own else f"feeders.{key}"
            if section in ("resources", "bids") and section not in self.stated_defaults | own:
                origin = ""
            catalog.problems.append(
                f"feeder_values, row {feeder}: {problem}" if setting in row else _under(origin, problem)
            )
        if problems or not set(settings.datasets().values()) <= catalog.sources.keys():
            return None
        sources = {dataset: catalog.sources[dataset] for dataset in settings.datasets().values()}
        return Entry(name, network, settings, catalog.study, sources, catalog.path.parent)
