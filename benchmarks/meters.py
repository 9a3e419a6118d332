"""Time and memory to read a year of synthetic 15-minute meters in long form."""

import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.measuring import Row, at_most, require_same
from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.schema import Dataset, Study
from tasks.inputs.datasets import hours_of, provider

FEW, MANY = 200, 2000
TIMES = pd.date_range("2023-01-01", periods=35_040, freq="15min")


def write(path: Path, meters: int) -> float:
    """Returns the total in kWh."""
    random, total = np.random.default_rng(0), 0
    times = pa.array(TIMES if path.suffix == ".parquet" else TIMES.strftime("%Y-%m-%d %H:%M"))
    readings = pa.array(np.arange(2000) / 1e3)
    readings = readings if path.suffix == ".parquet" else readings.cast(pa.string())
    schema = pa.schema({"meter_id": pa.string(), "read_time": times.type, "kWh": readings.type})
    with (
        pyarrow.parquet.ParquetWriter(path, schema)
        if path.suffix == ".parquet"
        else pyarrow.csv.CSVWriter(path, schema, write_options=pyarrow.csv.WriteOptions(quoting_style="none"))
    ) as writer:
        for meter in range(meters):
            wh = random.integers(0, 2000, len(TIMES))
            total += int(wh.sum())
            writer.write_table(pa.table([pa.repeat(f"M{meter:06}", len(wh)), times, readings.take(wh)], schema=schema))
    return total / 1e3


def read(path: Path) -> tuple[float, float, float]:
    """The total in kWh, CPU seconds, and the process's peak memory in GB."""
    study, sources = Study(), {"ami": Source("ami", Dataset(path=str(path)), (path,))}
    started = time.process_time()
    total = 1e3 * provider(study, sources, hours_of(study, sources, ("ami",))).megawatts("ami").to_numpy().sum()
    return total, time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def _measured(kind: str, meters: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        written = write(path := Path(folder, f"ami.{kind.lower()}"), meters)
        total, seconds, peak_gb = fresh.submit(read, path).result()
    require_same("Energies", total, written, rtol=1e-9)
    return seconds, peak_gb


def in_long_form() -> Iterator[Row]:
    for kind in ("CSV", "Parquet"):
        (few_s, _), (many_s, gb) = _measured(kind, FEW), _measured(kind, MANY)
        yield at_most(f"{MANY:,} meters at 15 minutes for a year, {kind}", f"{FEW} meters", many_s, few_s, MANY / FEW)
        yield Row("Their memory", ours=f"{1e3 * gb:,.0f} MB", target="under 2 GB", met=gb < 2)
