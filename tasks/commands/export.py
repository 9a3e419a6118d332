"""Writing stored cubes in formats that other tools read."""

import io
import json
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from itertools import accumulate, chain
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd
import pyarrow
import pyarrow.compute
import pyarrow.parquet
import xarray as xr

from models.errors import LmvError, listing, suggestion
from tasks.commands.work import stored_context
from tasks.report.csv_table import as_cell
from tasks.stages.driver import StageDriver
from tasks.stages.hosting import by_month_and_hour, with_asset_names
from tasks.stages.value.what_if import find_year, has_prices, in_year
from tasks.store.cache_keys import fingerprint
from tasks.store.freshness import FeederStatus, State
from tasks.store.reader import open_store
from tasks.store.workspace import Workspace
from tasks.store.writer import Draft
from tasks.study.context import Context
from tasks.study.design.export import network_file
from tasks.study.stages import CUBES

SUFFIXES = {"csv": ".csv", "parquet": ".parquet", "netcdf": ".nc"}
MAP_FORMAT, NETWORK_FORMAT = "geojson", "network"
ROWS_AT_ONCE = 500_000
MOST_NOTES = 20
NOTHING_CURRENT = "There are no current results to export. Run `lmv run` first."

Opener = Callable[[], xr.Dataset]  # a whole system's cubes are too many to keep open


class ExportOptions(NamedTuple):
    folder: Path
    overwrite: bool = False
    merge: bool = False  # all feeders together
    year: int | None = None
    case: str | None = None
    crs: str | None = None

    @property
    def has_year(self) -> bool:
        return self.year is not None or self.case is not None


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
    options: ExportOptions,
) -> Exported:
    """Write these cubes, or all. Nothing is written if a file is in the way."""
    if kind not in SUFFIXES:
        raise LmvError(f"There is no format `{kind}`. {suggestion(kind, [*SUFFIXES, MAP_FORMAT, NETWORK_FORMAT])}")
    if kind == "netcdf" and not find_spec("h5netcdf"):
        raise LmvError("NetCDF needs h5netcdf. Install lmv with its `netcdf` extra, or choose csv or parquet.")
    if options.crs or (options.merge and kind != "parquet"):
        raise LmvError(
            "--crs is for maps, and --merge for maps and Parquet. Add --format geojson, or --format parquet."
        )
    if options.has_year and set(cubes := cubes or ["lmv"]) != {"lmv"}:
        raise LmvError("--year and --case are for the cube `lmv` and for maps. `value` and `decision` hold every year.")
    if unknown := [cube for cube in cubes if cube not in CUBES]:
        raise LmvError(f"There is no cube `{unknown[0]}`. {suggestion(unknown[0], CUBES)}")
    with tempfile.TemporaryDirectory() as scratch:
        openers, left_out = _fresh_cubes(workspace, feeders, cubes, options, Path(scratch))
        files, warnings = _write(openers, variables, kind, options)
    patterns = ("{}/*/*", "{}_by_*/*/*") if options.merge else ("*/{}.*", "*/{}_by_*")
    older = older_files(
        options.folder, [pattern.format(cube) for cube in cubes or CUBES for pattern in patterns], files
    )
    return Exported(files, len({feeder for feeder, _ in openers}), left_out, warnings + older)


def export_networks(workspace: Workspace, feeders: list[FeederStatus], options: ExportOptions) -> Exported:
    """Write the designed network of each feeder that has one. The others are an error only if none has."""
    texts, left_out, skipped = dict[Path, str](), [], list[str]()
    if options != ExportOptions(options.folder, options.overwrite):
        raise LmvError("A network has the measures of every year. Leave out --year, --case, --merge and --crs.")
    for feeder in feeders:
        try:
            feeder.require("design")
            with naming(feeder):
                name, text = network_file(stored_context(workspace, feeder.name, feeder.entry, feeder.cache_keys))
            texts[options.folder / feeder.name / name] = text
        except LmvError as error:
            skipped += error.problems
            left_out += [feeder.name] * ("design" in feeder.stages and "design" not in feeder.current)
    if not texts:
        raise LmvError(*skipped[:MOST_NOTES])
    refuse_overwriting(texts, options.overwrite)
    for target, text in texts.items():
        with whole_or_absent(target) as file:
            file.write(text.encode())
    return Exported(list(texts), len(texts), left_out, skipped[:MOST_NOTES])


def _fresh_cubes(
    workspace: Workspace, feeders: list[FeederStatus], cubes: list[str], options: ExportOptions, scratch: Path
) -> tuple[dict[tuple[str, str], Opener], list[str]]:
    """Return how to open each fresh cube, by feeder and cube, and the names of those that are not current.

    A store is opened by its fingerprint, so that a run beside the export cannot mix its results in.
    """
    openers, left_out = dict[tuple[str, str], Opener](), []
    for feeder in feeders:
        for cube, stage in feeder.cubes.items():
            if cubes and cube not in cubes:
                continue
            if (state := feeder.stages[stage].state) is not State.FRESH:
                left_out += [f"{feeder.name}/{cube}"] if cubes or state in (State.STALE, State.FAILED) else []
            elif not options.has_year:
                store = workspace.result(feeder.name, stage), fingerprint(feeder.cache_keys[stage])
                openers[feeder.name, cube] = partial(open_store, *store)
            else:
                openers[feeder.name, cube] = cache(partial(_lmvs_of_year, workspace, feeder, options, scratch))
    for cube in cubes:
        if not any(cube in feeder.cubes for feeder in feeders):
            feeders[0].require(CUBES[cube])  # says how to get it
    if not openers:
        raise LmvError(NOTHING_CURRENT)
    return openers, left_out


def _lmvs_of_year(workspace: Workspace, feeder: FeederStatus, options: ExportOptions, scratch: Path) -> xr.Dataset:
    study = stored_context(workspace, feeder.name, feeder.entry, feeder.cache_keys)
    with naming(feeder):
        (number, _, variant), case = find_year(study, options.year, options.case)
        if not has_prices(year := in_year(study, variant, case)):
            raise LmvError(f"an overload has no cost in {number}. Add a `project` that covers it, or `equipment`.")
    return (
        with_lmvs(study, year, scratch)
        .result("price")
        .assign_coords({"year": number} | ({"case": case} if case else {}))
    )


def with_lmvs(study: Context, year: Context, scratch: Path) -> Context:
    """Give a year its cube of LMVs. That of a later year is solved into the scratch folder, as it may be large."""
    if year is study:
        return study
    driver = StageDriver(year, "price")
    lmv, _ = driver.run(Draft(scratch / f"{uuid.uuid4().hex}.zarr", driver.layout))
    return replace(year, result=lambda stage: lmv if stage == "price" else year.result(stage))


@contextmanager
def naming(feeder: FeederStatus) -> Iterator[None]:
    """Say which feeder an error is about."""
    try:
        yield
    except LmvError as error:
        raise LmvError(*(f"{feeder.name}: {problem}" for problem in error.problems)) from None


def _write(
    openers: dict[tuple[str, str], Opener], variables: list[str], kind: str, options: ExportOptions
) -> tuple[list[Path], list[str]]:
    """Return the files that were written, and warnings. A first pass finds the files, and their common columns."""

    def target(feeder: str, stem: str) -> Path:
        if options.merge:
            return options.folder / stem / f"feeder={quote(feeder, safe='')}" / "part-0.parquet"
        return options.folder / feeder / f"{stem}{SUFFIXES[kind]}"

    files, known, obsolete = list[Path](), set[str](), list[Path]()
    schemas = defaultdict[str, dict[frozenset[Any], pyarrow.Schema]](dict)  # by table, and by the variables that it has
    for (feeder, cube), opener in openers.items():
        tables = _tables(cube, opener(), kind)
        known.update(str(name) for table in tables.values() for name in table.data_vars)
        for stem, table in _chosen(tables, variables):
            files.append(target(feeder, stem))
            if options.merge and (columns := frozenset(table.variables)) not in schemas[stem]:
                schemas[stem][columns] = _arrow(next(_frames(table.head(1).assign_coords(feeder_name="")))).schema
        if options.merge:
            earlier = (path.name for path in options.folder.glob(f"{cube}_by_*") if path.name not in tables)
            obsolete += [path for stem in earlier if (path := target(feeder, stem)).exists()]
        else:
            paths = (options.folder / feeder).glob(f"{cube}_by_*{SUFFIXES[kind]}")
            obsolete += [path for path in paths if path.stem not in tables and _is_exported_table(path)]
    if unknown := [name for name in variables if name not in known]:
        raise LmvError(f"These cubes have no variable `{unknown[0]}`. {suggestion(unknown[0], sorted(known))}")
    refuse_overwriting([*files, *obsolete], options.overwrite)
    for path in obsolete:
        path.unlink()
    for (feeder, cube), opener in openers.items():
        for stem, table in _chosen(_tables(cube, opener(), kind), variables):
            with whole_or_absent(target(feeder, stem)) as file:
                if options.merge:  # a reader takes a partition `feeder=012` for a number, so the name is a column too
                    _parquet(
                        table.assign_coords(feeder_name=feeder), file, pyarrow.unify_schemas([*schemas[stem].values()])
                    )
                else:
                    {"csv": _csv, "parquet": _parquet, "netcdf": _netcdf}[kind](table, file)
    return files, [f"Removed {listing(obsolete)}, which the results no longer have."] * bool(obsolete)


def _tables(cube: str, dataset: xr.Dataset, kind: str) -> dict[str, xr.Dataset]:
    """A table holds the variables that share their dimensions, so that no value is repeated and summed twice."""
    if kind == "netcdf":
        return {cube: dataset}
    parts = [dataset]
    if cube == "hosting":
        parts = [with_asset_names(part, dataset) for part in (dataset, by_month_and_hour(dataset))]
    tables = dict[str, xr.Dataset]()
    for part in parts:
        by_dims = defaultdict(list)
        for name, values in part.data_vars.items():
            by_dims["_".join(map(str, values.dims))].append(name)
        tables |= {f"{cube}_by_{dims}" if dims else cube: part[names] for dims, names in by_dims.items()}
    return tables


def _chosen(tables: dict[str, xr.Dataset], variables: list[str]) -> Iterator[tuple[str, xr.Dataset]]:
    for stem, table in tables.items():
        if names := [name for name in table.data_vars if name in variables or not variables]:
            yield stem, table[names] if variables else table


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
    """pandas would format every cell by itself, which takes about eight times as long."""
    for number, frame in enumerate(_frames(dataset)):
        if not number:
            file.write(frame[:0].to_csv(index=False, lineterminator="\n").encode())
        blank = '""' if frame.shape[1] == 1 else ""  # a line with nothing on it is no row
        cells = (_cells(frame[column]).fill_null(blank) for column in frame)
        lines = pyarrow.concat_arrays([pyarrow.compute.binary_join_element_wise(*cells, ","), pyarrow.array([""])])
        text = pyarrow.compute.binary_join(pyarrow.ListArray.from_arrays([0, len(lines)], lines), "\n")
        file.write(text[0].as_buffer())


def _cells(column: pd.Series) -> pyarrow.Array:
    """Return a column as the cells of a CSV file, with null for a missing value."""
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "f":  # a whole number keeps its point, so that the column is read as one of floats
        digits = pyarrow.array(distinct).cast("string")
        texts = pyarrow.compute.replace_substring_regex(digits, r"^-?\d+$", r"\0.0")
    else:
        plain = (str(as_cell(value) if isinstance(value, str) else value) for value in distinct)
        texts = pyarrow.array(map(_quoted, plain), "string")
    return texts.take(pyarrow.array(codes, mask=codes < 0))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text


def _arrow(frame: pd.DataFrame) -> pyarrow.Table:
    return pyarrow.Table.from_pandas(
        frame.astype(dict.fromkeys(frame.select_dtypes(object), "string")), preserve_index=False
    )


def _parquet(dataset: xr.Dataset, file: io.BufferedRandom, schema: pyarrow.Schema | None = None) -> None:
    """Columns of `schema` that the dataset lacks are null, as readers take a dataset's columns from its first file."""
    tables = map(_arrow, _frames(dataset))
    first = next(tables)
    about = {"attributes": dataset.attrs, "variables": {name: dataset[name].attrs for name in dataset.data_vars}}
    schema = (schema or first.schema).with_metadata({"lmv": json.dumps(about)})
    with pyarrow.parquet.ParquetWriter(file, schema) as writer:
        for table in chain([first], tables):
            writer.write_table(pyarrow.concat_tables([schema.empty_table(), table], promote_options="default"))


def _netcdf(dataset: xr.Dataset, file: io.BufferedRandom) -> None:
    dataset = _plain(dataset)
    empty = {name: values for name, values in dataset.variables.items() if values.dtype == object and not values.size}
    dataset = dataset.assign({name: values.astype(str) for name, values in empty.items()})
    dataset.attrs = {key: _netcdf_attribute(value) for key, value in dataset.attrs.items()}
    dataset.to_netcdf(file, engine="h5netcdf")


def _netcdf_attribute(value: Any) -> str | int | float:
    """NetCDF's attributes are text and numbers, so any other value is written as JSON."""
    return value if isinstance(value, str | int | float) and not isinstance(value, bool) else json.dumps(value)
