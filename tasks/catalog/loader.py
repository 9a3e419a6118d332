"""From the catalog file to validated entries, with every problem found on the way."""

import glob
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from models.engines import ENGINES
from models.errors import LmvError, suggestion
from tasks.catalog.document import read_document
from tasks.catalog.messages import Model, validated
from tasks.catalog.names import check_feeder_names
from tasks.catalog.schema import BUILT_IN, Dataset, FeederSettings, Study

DEFAULT_CATALOG = "data_catalog.yaml"
SECTIONS = ("study", "datasets", "defaults", "feeders")
MERGED_BY_KEY = ("load", "generation")


@dataclass(frozen=True)
class Source:
    """A dataset, with the files that its path matches."""

    name: str
    spec: Dataset
    files: tuple[Path, ...]


@dataclass(frozen=True)
class Entry:
    """One network, with all that is needed to study it. It gives a feeder for each of its islands."""

    name: str
    network: str  # an absolute path, or the name of a built-in network
    settings: FeederSettings
    study: Study
    sources: dict[str, Source]
    folder: Path  # of the catalog

    @property
    def network_files(self) -> tuple[Path, ...]:
        return () if self.network.startswith(BUILT_IN) else (Path(self.network),)

    def feeder_names(self, ext_grids: list[int]) -> dict[int, str]:
        """A network with one island keeps the entry's name."""
        return {grid: self.name if len(ext_grids) == 1 else f"{self.name}-{grid}" for grid in ext_grids}


@dataclass
class Catalog:
    path: Path
    engine: str | None = None  # overrides every feeder's
    study: Study = field(default_factory=Study)
    sources: dict[str, Source] = field(default_factory=dict)
    entries: list[Entry] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @property
    def is_default(self) -> bool:
        return self.path == Path(DEFAULT_CATALOG).absolute()

    @property
    def output(self) -> Path:
        return self.path.parent / Path(self.study.output).expanduser()


def load_catalog(path: str | Path, engine: str | None = None) -> Catalog:
    catalog = read_catalog(path, engine)
    if catalog.problems:
        raise LmvError(*catalog.problems)
    return catalog


def read_catalog(path: str | Path, engine: str | None = None) -> Catalog:
    """The valid parts of a catalog, and the problems of the rest."""
    if engine and engine not in ENGINES:
        raise LmvError(f"There is no engine `{engine}`. {suggestion(engine, ENGINES)}")
    path = Path(path).absolute()
    catalog = Catalog(path / DEFAULT_CATALOG if path.is_dir() else path, engine)
    document = read_document(catalog.path)
    catalog.problems += [f"{key}: unknown key. {suggestion(key, SECTIONS)}" for key in document if key not in SECTIONS]
    study, datasets, defaults, feeders = (_mapping(catalog, document.get(key), key) for key in SECTIONS)

    catalog.study = _validate(catalog, Study, study, "study") or Study()
    for name, values in datasets.items():
        if spec := _validate(catalog, Dataset, values, f"datasets.{name}"):
            catalog.sources[name] = Source(name, spec, matching_files(catalog.path.parent, spec.path))
    if not feeders:
        catalog.problems.append("feeders: there is none. Add a feeder with its `network` and `load`.")
    for name, values in feeders.items():
        own = _mapping(catalog, values, f"feeders.{name}") | ({"engine": engine} if engine else {})
        if settings := _feeder_settings(catalog, name, own, defaults, list(datasets)):
            _add_entries(catalog, name, settings)
    catalog.problems += check_feeder_names(entry.name for entry in catalog.entries)
    catalog.problems = list(dict.fromkeys(catalog.problems))
    return catalog


def merge_settings(defaults: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    merged = defaults | own
    for key in MERGED_BY_KEY:
        if isinstance(defaults.get(key), dict) and isinstance(own.get(key), dict):
            merged[key] = defaults[key] | own[key]
    return merged


def is_glob(base: Path, pattern: str) -> bool:
    return glob.has_magic(pattern) and not (base / pattern).exists()


def matching_files(base: Path, pattern: str) -> tuple[Path, ...]:
    """The files that a glob matches. A path that matches nothing is kept, so that errors can name it."""
    pattern = str(Path(pattern).expanduser())
    found = glob.glob(pattern, root_dir=base, recursive=True) if is_glob(base, pattern) else []  # noqa: PTH207
    # Excel keeps a lock file, named ~$..., beside a workbook that is open.
    files = [base / name for name in sorted(found) if not Path(name).name.startswith("~$")]
    return tuple(file for file in files if file.is_file()) or (base / pattern,)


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
    return f"{key}{'' if problem.startswith(':') else '.'}{problem}"


def _feeder_settings(
    catalog: Catalog, name: str, own: dict[str, Any], defaults: dict[str, Any], datasets: list[str]
) -> FeederSettings | None:
    try:
        settings = validated(FeederSettings, merge_settings(defaults, own))
        problems = [
            f"{setting}: there is no dataset `{dataset}`. {suggestion(dataset, datasets)}"
            for setting, dataset in settings.datasets().items()
            if dataset not in datasets
        ]
    except LmvError as error:
        problems = error.problems
    for problem in problems:
        key = problem.split(":")[0].split(".")[0]
        catalog.problems.append(
            _under("defaults" if key in defaults and key not in own else f"feeders.{name}", problem)
        )
    return None if problems or not set(settings.datasets().values()) <= catalog.sources.keys() else settings


def _add_entries(catalog: Catalog, name: str, settings: FeederSettings) -> None:
    base, network = catalog.path.parent, settings.network
    if network.startswith(BUILT_IN):
        networks = [(name, network)]
    elif not is_glob(base, network):
        networks = [(name, str(matching_files(base, network)[0]))]
    else:
        networks = [(file.stem, str(file)) for file in matching_files(base, network) if file.is_file()]
        if not networks:
            catalog.problems.append(f"feeders.{name}.network: {network} matches no file in {base}. Correct the glob.")
    sources = {dataset: catalog.sources[dataset] for dataset in settings.datasets().values()}
    catalog.entries += [Entry(feeder, source, settings, catalog.study, sources, base) for feeder, source in networks]
