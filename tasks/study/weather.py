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
    design = design_shape(load.shape, load.weather, records, series.study, series.time)
    factor = float(design.load.max()) / design.stated_peak

    def fetch(name: str, every_column: bool) -> tuple[Aligned, dict[str, Unit]]:
        if name != load.shape:
            return series.fetch(name, every_column)
        return Aligned(pd.DataFrame({name: design.load}, series.time), series.time[:0], []), {name: design.unit}

    return InWeather(
        settings.model_copy(update={"load": load.model_copy(update={"scale": load.scale * factor})}),
        replace(series, fetch=fetch, _fetched={}),
        InputFigures(weather=_figures(design, load.weather.return_years, factor), warnings=design.warnings),
    )


def _figures(design: DesignShape, return_years: float, factor: float) -> WeatherFigures:
    return WeatherFigures(
        return_years=return_years,
        load_factor=factor,
        measured_peak=design.measured_peak,
        peaks={
            season: {f"1-in-{n:g}": peak for n, peak in of_season.items()} for season, of_season in design.peaks.items()
        },
        years_of_temperature=design.years_of_temperature,
        held_out="last year" if design.held_out.whole_year else "every fourth week",
        hourly_error=design.held_out.hourly_error,
        peak_error=design.held_out.peak_error,
        highest_error=design.held_out.highest_error,
        explained=design.held_out.explained,
    )
