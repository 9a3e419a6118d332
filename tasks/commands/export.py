"""Writing stored cubes in formats that other tools read."""

import io
import json
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from models.errors import LmvError, listing, suggestion
from tasks.report.summary import as_cell
from tasks.store.freshness import FeederStatus, State
from tasks.store.results import CUBES
from tasks.store.workspace import Workspace
from tasks.store.zarr_store import open_store

SUFFIXES = {"csv": ".csv", "parquet": ".parquet", "netcdf": ".nc"}
MAP_FORMAT = "geojson"
ROWS_AT_ONCE = 500_000


def fresh_stores(
    workspace: Workspace, feeders: list[FeederStatus], cubes: list[str]
) -> tuple[dict[str, dict[str, Path]], list[str]]:
    """The paths of these cubes (all, if none is named) by feeder, and those that are not current."""
    if unknown := [cube for cube in cubes if cube not in CUBES]:
        raise LmvError(f"There is no cube `{unknown[0]}`. {suggestion(unknown[0], CUBES)}")
    stores: dict[str, dict[str, Path]] = {}
    left_out = []
    for feeder in feeders:
        for cube in cubes or CUBES:
            state = feeder.stages[CUBES[cube]].state
            if state is State.FRESH:
                stores.setdefault(feeder.name, {})[cube] = workspace.result(feeder.name, CUBES[cube])
            elif cubes or state in (State.STALE, State.FAILED):
                left_out.append(f"{feeder.name}/{cube}")
    if not stores:
        raise LmvError("There are no current results to export. Run `lmv run` first.")
    return stores, left_out


def export(
    stores: dict[str, dict[str, Path]], variables: list[str], kind: str, folder: Path, overwrite: bool
) -> Iterator[Path]:
    """Write `<folder>/<feeder>/<cube>.<suffix>`, and yield each path. Nothing is written if a file is in the way."""
    if kind not in SUFFIXES:
        raise LmvError(f"There is no format `{kind}`. {suggestion(kind, [*SUFFIXES, MAP_FORMAT])}")
    if kind == "netcdf" and not find_spec("h5netcdf"):
        raise LmvError("NetCDF needs h5netcdf. Install lmv with its `netcdf` extra, or choose csv or parquet.")
    files: dict[Path, tuple[Path, list[str]]] = {}
    known: set[str] = set()
    for feeder, cubes in stores.items():
        for cube, path in cubes.items():
            dataset = open_store(path)
            known.update(map(str, dataset.data_vars))
            for stem, names in _parts(cube, dataset, variables, tables=kind != "netcdf").items():
                files[folder / feeder / f"{stem}{SUFFIXES[kind]}"] = (path, names)
    if unknown := [name for name in variables if name not in known]:
        raise LmvError(f"These cubes have no variable `{unknown[0]}`. {suggestion(unknown[0], sorted(known))}")
    refuse_overwriting(files, overwrite)
    for target, (path, names) in files.items():
        with whole_or_absent(target) as file:
            {"csv": _csv, "parquet": _parquet, "netcdf": _netcdf}[kind](open_store(path)[names], file)
        yield target


def refuse_overwriting(targets: Iterable[Path], allowed: bool) -> None:
    if not allowed and (taken := [target for target in targets if target.exists()]):
        raise LmvError(f"{listing(taken, 3)} would be overwritten. Choose another --to, or pass --overwrite.")


def _parts(cube: str, dataset: xr.Dataset, variables: list[str], tables: bool) -> dict[str, list[str]]:
    """A table holds the variables that share their dimensions, so that no value is repeated and summed twice."""
    parts: dict[str, list[str]] = {}
    for name, values in dataset.data_vars.items():
        if not variables or name in variables:
            parts.setdefault(f"{cube}_by_{'_'.join(map(str, values.dims))}" if tables else cube, []).append(str(name))
    return parts


@contextmanager
def whole_or_absent(target: Path) -> Iterator[io.BufferedRandom]:
    """An open file, as pyarrow and xarray would take a path such as `a:b` or `~c` for something else."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        with draft.open("x+b") as file:
            yield file
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _plain(dataset: xr.Dataset) -> xr.Dataset:
    """With text as Python strings, which every writer takes."""
    text = {
        name: (one.dims, one.to_numpy().astype(object), one.attrs)
        for name, one in dataset.coords.items()
        if one.dtype.kind == "T"
    }
    return dataset.assign_coords(text).drop_encoding()


def _frames(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    dataset, first = _plain(dataset), next(iter(dataset.data_vars.values()))
    hours = dataset.sizes.get("time", 0)
    step = max(1, ROWS_AT_ONCE * hours // max(first.size, 1))
    for start in range(0, max(hours, 1), step):
        block = dataset.isel(time=slice(start, start + step), missing_dims="ignore")
        frame = block.to_dataframe(first.dims).reset_index()
        for column in frame.select_dtypes("datetime"):
            frame[column] = frame[column].dt.tz_localize("UTC")
        for name, values in dataset.data_vars.items():
            if "flag_meanings" in values.attrs:
                frame[name] = np.array(values.attrs["flag_meanings"].split(), object)[frame[name]]
        yield frame[[*(name for name in frame if name not in dataset.data_vars), *dataset.data_vars]]


def _csv(dataset: xr.Dataset, file: io.BufferedRandom) -> None:
    with io.TextIOWrapper(file, encoding="utf-8", newline="") as text:
        for number, frame in enumerate(_frames(dataset)):
            for column in frame.select_dtypes(object):
                frame[column] = frame[column].map({value: as_cell(value) for value in frame[column].unique()})
            frame.to_csv(text, header=not number, index=False, lineterminator="\n")


def _parquet(dataset: xr.Dataset, file: io.BufferedRandom) -> None:
    import pyarrow
    import pyarrow.parquet

    tables = (
        pyarrow.Table.from_pandas(
            frame.astype(dict.fromkeys(frame.select_dtypes(object), "string")), preserve_index=False
        )
        for frame in _frames(dataset)
    )
    first = next(tables)
    about = {"attributes": dataset.attrs, "variables": {name: one.attrs for name, one in dataset.data_vars.items()}}
    with pyarrow.parquet.ParquetWriter(file, first.schema.with_metadata({"lmv": json.dumps(about)})) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _netcdf(dataset: xr.Dataset, file: io.BufferedRandom) -> None:
    dataset = _plain(dataset)
    empty_text = {name: one.astype(str) for name, one in dataset.coords.items() if one.dtype == object and not one.size}
    dataset = dataset.assign_coords(empty_text)
    dataset.attrs = {
        key: json.dumps(value) if isinstance(value, dict | list) else value for key, value in dataset.attrs.items()
    }
    dataset.to_netcdf(file, engine="h5netcdf")
