"""Writing stored cubes in formats that other tools read."""

import io
import json
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow
import pyarrow.parquet
import xarray as xr

from models.errors import LmvError, listing, suggestion
from tasks.report.csv_table import as_cell
from tasks.store.cache_keys import fingerprint
from tasks.store.freshness import FeederStatus, State
from tasks.store.reader import open_store
from tasks.store.results import CUBES
from tasks.store.workspace import Workspace

SUFFIXES = {"csv": ".csv", "parquet": ".parquet", "netcdf": ".nc"}
MAP_FORMAT = "geojson"
ROWS_AT_ONCE = 500_000
NOTHING_CURRENT = "There are no current results to export. Run `lmv run` first."

Store = tuple[Path, str]  # with its fingerprint, so that a run beside the export cannot mix its results in


class Exported(NamedTuple):
    files: list[Path]
    feeders: int
    left_out: list[str]  # as they are not current
    warnings: list[str]


def export_cubes(
    workspace: Workspace,
    feeders: list[FeederStatus],
    cubes: list[str],
    variables: list[str],
    kind: str,
    folder: Path,
    overwrite: bool,
) -> Exported:
    """Write these cubes, or all, under `<folder>/<feeder>`. Nothing is written if a file is in the way."""
    if kind not in SUFFIXES:
        raise LmvError(f"There is no format `{kind}`. {suggestion(kind, [*SUFFIXES, MAP_FORMAT])}")
    if kind == "netcdf" and not find_spec("h5netcdf"):
        raise LmvError("NetCDF needs h5netcdf. Install lmv with its `netcdf` extra, or choose csv or parquet.")
    stores, left_out = _fresh_stores(workspace, feeders, cubes)
    files: dict[Path, tuple[Store, list[str]]] = {}  # each with its store and its variables
    known, obsolete = set[str](), list[Path]()
    for (feeder, cube), store in stores.items():
        by_stem = _variables_by_file(cube, open_store(*store), kind)
        for stem, names in by_stem.items():
            known.update(names)
            if chosen := [name for name in names if not variables or name in variables]:
                files[folder / feeder / f"{stem}{SUFFIXES[kind]}"] = (store, chosen)
        earlier = (folder / feeder).glob(f"{cube}_by_*{SUFFIXES[kind]}")
        obsolete += [path for path in earlier if path.stem not in by_stem and _is_exported_table(path)]
    if unknown := [name for name in variables if name not in known]:
        raise LmvError(f"These cubes have no variable `{unknown[0]}`. {suggestion(unknown[0], sorted(known))}")
    refuse_overwriting([*files, *obsolete], overwrite)
    for path in obsolete:
        path.unlink()
    write = {"csv": _csv, "parquet": _parquet, "netcdf": _netcdf}[kind]
    for target, (store, names) in files.items():
        with whole_or_absent(target) as file:
            write(open_store(*store)[names], file)
    patterns = [f"*/{cube}{end}" for cube in cubes or CUBES for end in (".*", "_by_*")]
    warnings = [f"Removed {listing(obsolete)}, which the results no longer have."] * bool(obsolete)
    count = len({feeder for feeder, _ in stores})
    return Exported(list(files), count, left_out, warnings + older_files(folder, patterns, files))


def _fresh_stores(
    workspace: Workspace, feeders: list[FeederStatus], cubes: list[str]
) -> tuple[dict[tuple[str, str], Store], list[str]]:
    """Return each fresh store by feeder and cube, and the names of those that are not current."""
    if unknown := [cube for cube in cubes if cube not in CUBES]:
        raise LmvError(f"There is no cube `{unknown[0]}`. {suggestion(unknown[0], CUBES)}")
    stores, left_out = {}, []
    for feeder in feeders:
        for cube in cubes or CUBES:
            state = feeder.stages[stage := CUBES[cube]].state
            if state is State.FRESH:
                stores[feeder.name, cube] = workspace.result(feeder.name, stage), fingerprint(feeder.cache_keys[stage])
            elif cubes or state in (State.STALE, State.FAILED):
                left_out.append(f"{feeder.name}/{cube}")
    if not stores:
        raise LmvError(NOTHING_CURRENT)
    return stores, left_out


def _is_exported_table(path: Path) -> bool:
    """Tell a table of ours from a user's file of a similar name: ours is named for its first columns."""
    try:
        with path.open("rb") as file:
            columns = pd.read_csv(file, nrows=0) if path.suffix == ".csv" else pyarrow.parquet.read_schema(file).names
    except (OSError, ValueError):
        return False
    return path.stem.partition("_by_")[2] in accumulate(columns, "{}_{}".format)


def older_files(folder: Path, patterns: list[str], written: Iterable[Path]) -> list[str]:
    """Warn of the files that match these patterns and that this export did not write, if there are any."""
    older = sorted({path for pattern in patterns for path in folder.glob(pattern)} - set(written))
    return [f"Not from this export, and perhaps outdated: {listing(older)}."] * bool(older)


def refuse_overwriting(targets: Iterable[Path], allowed: bool) -> None:
    if not allowed and (taken := [target for target in targets if target.exists()]):
        raise LmvError(f"{listing(taken, 3)} would be overwritten. Choose another --to, or pass --overwrite.")


def _variables_by_file(cube: str, dataset: xr.Dataset, kind: str) -> dict[str, list[str]]:
    """A table holds the variables that share their dimensions, so that no value is repeated and summed twice."""
    by_stem: dict[str, list[str]] = {}
    for name, values in dataset.data_vars.items():
        stem = f"{cube}_by_{'_'.join(map(str, values.dims))}" if values.dims and kind != "netcdf" else cube
        by_stem.setdefault(stem, []).append(str(name))
    return by_stem


@contextmanager
def whole_or_absent(target: Path) -> Iterator[io.BufferedRandom]:
    """Yield an open file, as pyarrow and xarray would take a path such as `a:b` or `~c` for something else."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        with draft.open("x+b") as file:
            yield file
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _plain(dataset: xr.Dataset) -> xr.Dataset:
    """Turn text into Python strings, which every writer takes."""
    text = {name: values.astype(object) for name, values in dataset.variables.items() if values.dtype.kind == "T"}
    return dataset.assign(text).drop_encoding()


def _frames(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    dataset, first = _plain(dataset), next(iter(dataset.data_vars.values()))
    hours = dataset.sizes.get("time", 0)
    step = max(1, ROWS_AT_ONCE * hours // max(first.size, 1))
    for start in range(0, max(hours, 1), step):
        block = dataset.isel(time=slice(start, start + step), missing_dims="ignore")
        frame = block.to_dataframe(first.dims) if first.dims else block.expand_dims("row").to_dataframe()
        frame = frame.reset_index(drop=not first.dims)
        for column in frame.select_dtypes("datetime"):
            frame[column] = frame[column].dt.tz_localize("UTC")
        for name, values in dataset.data_vars.items():
            if "flag_meanings" in values.attrs:
                labels = dict(zip(values.attrs["flag_values"], values.attrs["flag_meanings"].split(), strict=True))
                frame[name] = frame[name].map(labels).astype(object)
        yield frame[[*(name for name in frame if name not in dataset.data_vars), *dataset.data_vars]]


def _csv(dataset: xr.Dataset, file: io.BufferedRandom) -> None:
    with io.TextIOWrapper(file, encoding="utf-8", newline="") as text:
        for number, frame in enumerate(_frames(dataset)):
            for column in frame.select_dtypes(object):
                frame[column] = frame[column].map({value: as_cell(value) for value in frame[column].unique()})
            frame.to_csv(text, header=not number, index=False, lineterminator="\n")


def _parquet(dataset: xr.Dataset, file: io.BufferedRandom) -> None:
    tables = (
        pyarrow.Table.from_pandas(
            frame.astype(dict.fromkeys(frame.select_dtypes(object), "string")), preserve_index=False
        )
        for frame in _frames(dataset)
    )
    first = next(tables)
    about = {"attributes": dataset.attrs, "variables": {name: dataset[name].attrs for name in dataset.data_vars}}
    with pyarrow.parquet.ParquetWriter(file, first.schema.with_metadata({"lmv": json.dumps(about)})) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _netcdf(dataset: xr.Dataset, file: io.BufferedRandom) -> None:
    dataset = _plain(dataset)
    empty = {name: values for name, values in dataset.variables.items() if values.dtype == object and not values.size}
    dataset = dataset.assign({name: values.astype(str) for name, values in empty.items()})
    dataset.attrs = {key: _netcdf_attribute(value) for key, value in dataset.attrs.items()}
    dataset.to_netcdf(file, engine="h5netcdf")


def _netcdf_attribute(value: Any) -> str | int | float:
    """NetCDF's attributes are text and numbers, so any other value is written as JSON."""
    return value if isinstance(value, str | int | float) and not isinstance(value, bool) else json.dumps(value)
