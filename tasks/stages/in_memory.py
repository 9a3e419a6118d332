"""Every stage for one feeder, with no files and no Prefect."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.given import given_feeder
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.schema import FeederSettings, Settings, Study
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.overrides import with_overrides
from tasks.inputs.network.sources import network_at
from tasks.inputs.network.tables import Net
from tasks.inputs.series.alignment import Aligned
from tasks.inputs.series.period import HOUR, hour_ranges, shared_hours
from tasks.inputs.series.provider import Provider
from tasks.inputs.series.units import Unit
from tasks.stages.driver import StageDriver
from tasks.stages.ingest import chosen_islands, ingest
from tasks.store.cache_keys import installed
from tasks.study.context import Context
from tasks.study.stages import FORMAT_VERSION, NEEDS_COST, STAGES, known_stage, lacks_stage, stages_of, up_to


def build_context(net: Net, raw_settings: dict[str, Any], results: dict[str, xr.Dataset]) -> Context:
    """Ingest a network. Wherever a catalog would name a dataset, `raw_settings` holds a pandas Series."""
    series: dict[str, pd.DataFrame] = {}
    raw_settings = dict(raw_settings)
    study = validated(Study, {key: raw_settings.pop(key) for key in ("timezone",) if key in raw_settings})
    net, raw_settings, notes = given_feeder(net, raw_settings)
    rated = net is None
    settings = validated(FeederSettings if rated else Settings, _named_series(raw_settings, "", series))
    settings.require_whole_horizon()
    if unknown := [setting for setting, name in settings.datasets().items() if name not in series]:
        raise LmvError(f"{listing(unknown)}: pass a pandas Series. Names of datasets belong in a catalog.")
    if isinstance(net, str | os.PathLike):
        net = network_at(os.fspath(net), settings)
    islands = None if rated else Islands(with_overrides(net, settings))
    ext_grid, *others = chosen_islands(islands, settings)
    if islands and others:
        islands.buses(ext_grid)  # refuses ext_grids that share their buses
        raise LmvError(
            f"The network has several feeders. Choose one with ext_grid=, from {listing(islands.ext_grids)}."
        )

    if not (deciding := {name: series[name].index for name in settings.period_datasets()}):
        raise LmvError("Pass load_shape, the hourly Series that the loads follow.")
    whole = shared_hours(deciding)
    time = whole[np.any([whole.isin(hours) for hours in deciding.values()], axis=0)]
    given = Provider(study, time, lambda name, _: (Aligned(_complete(name, series[name], time), time[:0], []), {}))
    case = ingest(islands, ext_grid, settings, given, lambda name: (series[name].iloc[:, 0], Unit()))
    if len(time) < len(whole):
        notes.append(f"The series skip {counted(len(whole) - len(time), 'hour')}, which the study leaves out.")
    return Context(replace(case, figures=case.figures.warned(*notes)), settings, given, results.__getitem__)


def evaluate_stages(net: Net, raw_settings: dict[str, Any], until: str) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Return the result of each stage up to `until`, and all warnings. Hosting capacity comes whenever it is set."""
    asked = {*up_to(known_stage(until, tuple(STAGES)[1:])), "hosting"} - {"ingest"}
    results: dict[str, xr.Dataset] = {}
    warnings: list[str] = []
    context = build_context(net, raw_settings, results)
    if until not in (stages := stages_of(context.settings)):
        raise LmvError(lacks_stage(until))
    for stage in filter(asked.__contains__, stages):
        if stage == "mcc" and not context.settings.has_costs and len(context.overloaded_branches):
            return results, [*warnings, NEEDS_COST]
        result, figures = StageDriver(context, stage).run()
        results[stage] = result
        result.attrs = {
            "format_version": FORMAT_VERSION,
            "lmv_version": installed("lmv"),
            "engine": context.settings.engine,
            "settings": context.settings.model_dump_json(),
            **figures.attributes(),
        }
        warnings += figures.warnings
    return results, warnings


def _named_series(value: Any, key: str, series: dict[str, pd.DataFrame]) -> Any:
    """The settings with each Series moved to `series`, and its name left in its place."""
    if isinstance(value, pd.Series) or (isinstance(value, pd.DataFrame) and "metered" in key):
        series[key] = _hourly(key, value)
        return key
    if isinstance(value, Mapping):
        return {name: _named_series(item, f"{key}.{name}".lstrip("."), series) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_named_series(item, f"{key}.{number}", series) for number, item in enumerate(value)]
    return value


def _hourly(name: str, given: pd.Series | pd.DataFrame) -> pd.DataFrame:
    if not isinstance(given.index, pd.DatetimeIndex) or given.empty or given.index.hasnans:
        raise LmvError(f"`{name}` needs a time for each value. Index it with pandas.date_range(..., freq='h').")
    time = given.index.tz_convert("UTC").tz_localize(None) if given.index.tz else given.index
    table = pd.DataFrame(given).apply(pd.to_numeric, errors="coerce").astype(float).set_axis(time).sort_index()
    steps = table.index[1:] - table.index[:-1]
    if (uneven := (steps == pd.Timedelta(0)) | (steps % HOUR != pd.Timedelta(0))).any():
        raise LmvError(
            f"`{name}` has more than one value an hour, at {hour_ranges(table.index[1:][uneven], most=3)}. "
            "Average it first, with .resample('h').mean()."
        )
    return table


def _complete(name: str, table: pd.DataFrame, time: pd.DatetimeIndex) -> pd.DataFrame:
    table = table.reindex(time)
    if len(missing := time[~np.isfinite(table).all(axis=1)]):
        raise LmvError(
            f"`{name}` has no value for {counted(len(missing), 'hour')} of the study: {hour_ranges(missing)} UTC. "
            "Fill them in first."
        )
    return table
