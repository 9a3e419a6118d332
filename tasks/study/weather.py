"""A feeder's load in design weather, in place of the year that was measured."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from tasks.inputs.catalog.schema import Settings
from tasks.inputs.loads.weather import DesignShape, Records, design_shape
from tasks.inputs.series.alignment import Aligned
from tasks.inputs.series.provider import Provider
from tasks.inputs.series.units import Unit
from tasks.study.figures import InputFigures, WeatherFigures


class InWeather(NamedTuple):
    settings: Settings
    series: Provider
    figures: InputFigures


def in_design_weather(settings: Settings, series: Provider, records: Records) -> InWeather:
    """The shape becomes the design year, and `scale` rises by its peak over the one that the catalog states."""
    load = settings.load
    if load.weather is None or load.shape is None:
        return InWeather(settings, series, InputFigures())
    found = design_shape(load.shape, load.weather, records, series.study, series.time)
    factor = float(found.load.max()) / found.stated_peak

    def fetch(name: str, every_column: bool) -> tuple[Aligned, dict[str, Unit]]:
        if name != load.shape:
            return series.fetch(name, every_column)
        return Aligned(pd.DataFrame({name: found.load}, series.time), series.time[:0], []), {name: found.unit}

    return InWeather(
        settings.model_copy(update={"load": load.model_copy(update={"scale": load.scale * factor})}),
        replace(series, fetch=fetch, _fetched={}),
        InputFigures(weather=_figures(found, load.weather.return_years, factor), warnings=found.warnings),
    )


def _figures(found: DesignShape, return_years: float, factor: float) -> WeatherFigures:
    return WeatherFigures(
        return_years=return_years,
        load_factor=factor,
        measured_peak=found.measured_peak,
        peaks={season: {f"1-in-{n:g}": peak for n, peak in own.items()} for season, own in found.peaks.items()},
        years_of_temperature=found.years_of_temperature,
        held_out="last year" if found.held_out.whole_year else "every fourth week",
        hourly_error=found.held_out.hourly_error,
        peak_error=found.held_out.peak_error,
        highest_error=found.held_out.highest_error,
        explained=found.held_out.explained,
    )
