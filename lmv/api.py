"""The Python interface. Heavy libraries are imported on first use, so that the command line starts at once."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from models.errors import LmvError, LmvWarning

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    import xarray as xr


@dataclass(frozen=True)
class Evaluation:
    """The results for one feeder, laid out like the stores. A stage that did not run is None."""

    scan: xr.Dataset
    mcc: xr.Dataset | None
    lmv: xr.Dataset | None
    procurement: xr.Dataset | None
    warnings: tuple[str, ...]
    value: xr.Dataset | None = None
    decision: xr.Dataset | None = None
    design: xr.Dataset | None = None
    hosting: xr.Dataset | None = None
    sensitivity: xr.Dataset | None = None


def evaluate(
    net: Any,
    load_shape: pd.Series | None = None,
    price: pd.Series | float | None = None,
    project: dict[str, Any] | None = None,
    until: str = "procure",
    **feeder_settings: Any,
) -> Evaluation:
    """Study one feeder in memory, without Prefect.

    `net` is a pandapower network, which is not changed, or any `network` that a catalog takes: a path or a glob,
    `{"rating_mw": 11.7, "peak_mw": 12.4}`, `{"lines": ..., "loads": ..., "kv": 12.47}` or `{"assets": ...}`. A table
    of `assets`, `forecast=` and `bids=` may each be a path or a DataFrame. Where they hold several feeders, `feeder=`
    names the one to study.

    The settings are those of a feeder in the catalog, with a pandas Series wherever the catalog names a
    dataset: `generation={"shape": solar}`. A Series has one value for each hour beginning, and times
    without a zone are UTC. `until` is the last stage to run: scan, design, mcc, price, procure, value, decide or
    sensitivity. With `hosting={}` the hosting capacity is found too, and with `until="hosting"` only that and the scan.
    `timezone=` gives the local clock that days, months and charging hours follow; it is UTC otherwise.

    Raises LmvError for bad input, and issues an LmvWarning for anything that qualifies the results.
    """
    from tasks.inputs.catalog.loader import merge_settings
    from tasks.stages.in_memory import evaluate_stages
    from tasks.study.stages import CUBES

    if price is None and until not in ("scan", "hosting", "design", "mcc"):
        raise LmvError("Pass price, as an hourly Series or a number in $/MWh, or stop at until='mcc'.")
    given = {"load": {"shape": load_shape}, "price": 0.0 if price is None else price, "project": project}
    results, notes = evaluate_stages(net, merge_settings(given, feeder_settings), until)
    for note in notes:
        warnings.warn(note, LmvWarning, stacklevel=2)
    cubes: dict[str, Any] = {cube: results.get(stage) for cube, stage in CUBES.items()}
    return Evaluation(warnings=tuple(notes), **cubes)


def run(
    catalog: str | Path = "data_catalog.yaml",
    *,
    feeders: str | Sequence[str] = (),
    from_stage: str | None = None,
    until: str | None = None,
    only: str | None = None,
    force: bool = False,
    engine: str | None = None,
    workers: int | None = None,
    dask: str | None = None,
) -> pd.DataFrame:
    """Run the study as `lmv run` does, in a process of its own, and return the selected feeders' rows of the summary.

    Raises LmvError if nothing could run. A feeder that fails has the status `failed`, and an LmvWarning.
    """
    import pandas as pd

    from flows.launch import launch
    from flows.runtime.process import in_own_process
    from tasks.commands.plan import Selection
    from tasks.commands.run import Watcher
    from tasks.inputs.catalog.loader import load_catalog

    selection = Selection((feeders,) if isinstance(feeders, str) else tuple(feeders), from_stage, until, only, force)
    study = load_catalog(catalog, engine)
    for note in study.warnings:
        warnings.warn(note, LmvWarning, stacklevel=2)
    outcome = in_own_process(partial(launch, study, selection, Watcher(), workers, dask, verbose=False))
    for note in outcome.notes:
        warnings.warn(note, LmvWarning, stacklevel=2)
    for feeder, cause in outcome.failed.items():
        warnings.warn(f"{feeder} failed: {cause}", LmvWarning, stacklevel=2)
    return pd.DataFrame(outcome.rows)


def open_results(folder: str | Path = "results") -> xr.DataTree:
    """A study's output folder as a lazy tree: `tree["feeder1/lmv"].p_lmv`.

    A feeder has the cubes that `Evaluation` has, each opened when it is first used. Those that the last run found
    stale or failed are left out, with an LmvWarning. Results at an `s3://` address are first copied to the cache.
    """
    from tasks.store.results import open_tree
    from tasks.store.working_copy import output_folder

    return open_tree(output_folder(folder))
