"""A catalog once it has been read."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from models.errors import LmvError
from tasks.inputs.catalog.forecasting import Assets
from tasks.inputs.catalog.paths import located, on_disk
from tasks.inputs.catalog.schema import BUILT_IN, Dataset, FeederSettings, NetworkTables, Settings, Study
from tasks.inputs.network.opendss.script import model_files
from tasks.inputs.remote.addresses import RESULTS, address_of, cached_at

DEFAULT_CATALOG = "data_catalog.yaml"
ONLY_ISLAND = 0  # of assets with no model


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
    islands: dict[str, "Entry"] = field(default_factory=dict)  # those with values of their own, by feeder name
    neighbours: dict[int, Settings] = field(default_factory=dict)  # by ext_grid, if it may move load to them
    problems: tuple[str, ...] = ()  # of its rows in the catalog's tables

    def refuse_bad_rows(self) -> None:
        """A bad row fails its own feeder when that is studied, so that the other feeders still run."""
        if self.problems:
            raise LmvError(*self.problems)

    def for_feeder(self, name: str) -> "Entry":
        return self.islands.get(name, self)

    @property
    def batched(self) -> bool:
        """Whether it is studied together with many others, in memory, and stored as one file."""
        return isinstance(self.settings.network, Assets) and self.settings.network.in_table

    @property
    def is_opendss(self) -> bool:
        return self.network.lower().endswith(".dss")

    @cached_property
    def network_files(self) -> tuple[Path, ...]:
        spec, path = self.settings.network, Path(self.network)
        if isinstance(spec, NetworkTables):
            return tuple(located(self.folder, name) for name in (spec.lines, spec.loads))
        if self.network.startswith(BUILT_IN) or isinstance(spec, Assets):
            return ()
        if self.is_opendss:
            return model_files(path)
        if path.is_dir():  # a CIM model
            return tuple(sorted(file for file in path.iterdir() if file.suffix.lower() in (".xml", ".zip")))
        return (path,)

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
    warnings: list[str] = field(default_factory=list)

    @property
    def metered(self) -> tuple[str, ...]:
        """The datasets that have a column for each load."""
        return tuple({name: None for entry in self.entries for name in entry.settings.load.metered})

    @property
    def is_default(self) -> bool:
        return self.path == Path(DEFAULT_CATALOG).absolute()

    @property
    def address(self) -> str:
        """What leads another process, or another machine, to this catalog."""
        return address_of(self.path) or str(self.path)

    @property
    def bucket(self) -> str | None:
        """The address of the results, if they are kept in a bucket."""
        return address_of(self.path.parent / on_disk(self.study.output))

    @property
    def output(self) -> Path:
        """With a bucket, this is its working copy."""
        return cached_at(bucket, RESULTS) if (bucket := self.bucket) else self.path.parent / on_disk(self.study.output)
