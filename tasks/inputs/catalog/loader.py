"""From the catalog file to validated entries, with every problem found on the way."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from models.errors import LmvError, suggestion
from models.solvers.choice import ENGINES
from tasks.inputs.catalog.contents import DEFAULT_CATALOG, Catalog, Entry, Source
from tasks.inputs.catalog.document import read_document
from tasks.inputs.catalog.feeder_tables import Block, read_feeder_values, values_of, with_values
from tasks.inputs.catalog.forecasting import FeederValues, ForecastTable
from tasks.inputs.catalog.json_schema import CatalogFile
from tasks.inputs.catalog.messages import under, validated
from tasks.inputs.catalog.names import check_feeder_names, folded
from tasks.inputs.catalog.neighbours import with_neighbours
from tasks.inputs.catalog.paths import fetch_named, matching_files
from tasks.inputs.catalog.schema import BUILT_IN, Dataset, FeederSettings, Study
from tasks.inputs.catalog.study_tables import StudyTables, is_rated, without_tables
from tasks.inputs.forecasts.asset_table import FeederDraft, bare_asset
from tasks.inputs.forecasts.forecast_table import Forecast
from tasks.inputs.garbage import collector_paused
from tasks.inputs.remote.addresses import address_of, cached_at, s3_address
from tasks.inputs.remote.mirror import fetched, fetching

SECTIONS = tuple(CatalogFile.model_fields)
MAPPINGS = ("study", "datasets", "defaults", "feeders", "resources")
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
    with fetching(), collector_paused():
        catalog = _Loader(Catalog(_catalog_file(path), engine)).load()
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


def merge_settings(defaults: Block, block: Block) -> Block:
    both = (key for key in MERGED_BY_KEY if isinstance(defaults.get(key), dict) and isinstance(block.get(key), dict))
    return defaults | block | {key: defaults[key] | block[key] for key in both}


class _Loader:
    """A setting comes from `feeder_values`, else from the feeder's own block, else from the defaults."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog, self.folder, self.document = catalog, catalog.path.parent, read_document(catalog.path)
        fetch_named(self.folder, self.document)
        unknown = (key for key in self.document if key not in SECTIONS)
        catalog.problems += [f"{key}: unknown key. {suggestion(key, SECTIONS)}" for key in unknown]
        mappings = {key: self._mapping(self.document.get(key), key) for key in MAPPINGS}
        study, self.datasets, self.defaults, feeders, resources = mappings.values()
        with self._collecting():
            catalog.study = validated(Study, study, "study")
        for name, values in self.datasets.items():
            with self._collecting():
                spec = validated(Dataset, values, f"datasets.{name}")
                catalog.sources[name] = Source(name, spec, matching_files(self.folder, spec.path))
        self.blocks = {key: self._mapping(values, f"feeders.{key}") for key, values in feeders.items()}
        horizon = catalog.study.horizon and catalog.study.horizon.model_dump(exclude_unset=True)
        shared = with_values({"resources": resources}, {"horizon": horizon, "bids": self.document.get("bids")})
        defaults = merge_settings(shared, self.defaults)
        self.settings = {key: merge_settings(defaults, block) for key, block in self.blocks.items()}
        self.tables = tables = StudyTables(self.folder, cached_at(catalog.bucket) if catalog.bucket else catalog.output)
        tables.by_feeder = self._section("feeder_values", FeederValues, read_feeder_values)
        tables.forecast = self._section("forecast", ForecastTable, Forecast) or Forecast()
        tables.forecast.is_given = self.document.get("forecast") is not None

    def load(self) -> Catalog:
        catalog, tables, drafts = self.catalog, self.tables, list[tuple[str, FeederDraft]]()
        for key, values in self.settings.items():
            with self._collecting(key):
                drafts += [(key, draft) for draft in tables.drafts(key, values)]
        tables.bidders.update(str(draft.values.get("bids")) for _, draft in drafts)
        for key, draft in drafts:
            naming = filter(None, (tables.forecast.table, tables.by_feeder, tables.bids(draft.values)))
            numbers = {number for table in naming for number in table.islands.get(folded(draft.name), ())}
            names = [] if is_rated(draft.values.get("network")) else [f"{draft.name}-{n}" for n in sorted(numbers)]
            with self._collecting(key):
                islands = {name: entry for name in names if (entry := self._entry(key, draft, name))}
                if entry := self._entry(key, draft, draft.name):
                    catalog.entries.append(replace(entry, islands=islands))
        catalog.entries = with_neighbours(catalog)
        catalog.warnings = tables.warnings({entry.name: entry.settings for entry in catalog.entries})
        problems = [*catalog.problems, *tables.problems, *check_feeder_names(entry.name for entry in catalog.entries)]
        if not self.blocks:
            problems.append("feeders: there is none. Add a feeder with its `network` and `load`.")
        elif not (catalog.entries or problems):
            problems.append("feeders: there is none, as no table of assets has a row. Add one.")
        return replace(catalog, problems=list(dict.fromkeys(problems)))

    @contextmanager
    def _collecting(self, key: str | None = None) -> Iterator[None]:
        """Note an error's problems and go on. `key` is that of the entry under `feeders` that they concern."""
        try:
            yield
        except LmvError as error:
            for problem in error.problems:
                self.catalog.problems.append(problem if key is None else under(self._origin(key, problem), problem))

    def _origin(self, key: str, problem: str) -> str:
        """Return the part of the catalog that has the setting with which a feeder's problem begins."""
        if (section := problem.split(":")[0].split(".")[0]) in self.blocks[key]:
            return f"feeders.{key}"
        return "defaults" if section in self.defaults else "" if section in SECTIONS else f"feeders.{key}"

    def _mapping(self, value: Any, key: str) -> Block:
        if value is not None and not isinstance(value, dict):
            self.catalog.problems.append(f"{key}: should be a mapping of keys to values, not {repr(value)[:60]}.")
        return value if isinstance(value, dict) else {}

    def _section(self, key: str, model: type[FeederValues | ForecastTable], reader: Callable[..., Any]) -> Any:
        if (section := self.document.get(key)) is not None:
            with self._collecting():
                spec = validated(model, {"path": section} if isinstance(section, str) else section, key)
                return self.tables.read(key, spec.path, partial(reader, spec=spec))
        return None

    def _entry(self, key: str, draft: FeederDraft, feeder: str) -> Entry | None:
        """Build a feeder's entry. If its settings are valid without its rows in tables, a fault fails it alone."""
        catalog, network = self.catalog, draft.values.get("network")
        values, faults = self.tables.with_rows(draft, feeder)
        row, problems = values_of(self.tables.by_feeder, draft.name, feeder)
        try:
            settings = self._validated(with_values(values, row))
        except LmvError as error:
            stand_in = bare_asset(draft.name) if draft.of_table and is_rated(network) else network
            values = ({"price": 0.0} if "price" in row else {}) | self.settings[key]
            settings = self._validated(without_tables(with_values(values, {"network": stand_in})))  # it is never solved
            place = f"feeder_values, row {feeder}: "
            problems += [place + text if text.split(":")[0] in row else text for text in error.problems]
        if not (faults := list(dict.fromkeys(faults + problems))):
            settings.require_whole_horizon(self.tables.forecast.is_given)
        if not (used := dict.fromkeys(settings.datasets().values())).keys() <= catalog.sources.keys():
            return None
        source = draft.file or (network if isinstance(network, str) else "")
        if source and not (draft.file or source.startswith(BUILT_IN)):
            source = str(matching_files(self.folder, source)[0])
        sources = {name: catalog.sources[name] for name in used}
        return Entry(draft.name, source, settings, catalog.study, sources, self.folder, problems=tuple(faults))

    def _validated(self, values: Block) -> FeederSettings:
        settings = validated(FeederSettings, with_values(values, {"engine": self.catalog.engine}))
        unknown = {name: key for key, name in reversed(settings.datasets().items()) if name not in self.datasets}
        causes = {name: f"there is no dataset `{name}`. {suggestion(name, self.datasets)}" for name in unknown}
        if unknown:
            raise LmvError(*(f"{key}: {causes[name]}" for name, key in unknown.items()))
        return settings
