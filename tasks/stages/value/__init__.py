"""Stage `value`: zones, real DERs, a portfolio and the years ahead."""

from collections.abc import Callable
from functools import reduce
from typing import Protocol

import xarray as xr

from models.arrays import FloatArray
from tasks.stages.value import portfolio, resources, years, zones
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout, Variable, in_currency, node_coords, time_coords
from tasks.study.figures import ValueFigures


class Topic(Protocol):
    VARIABLES: dict[str, Variable]

    def coords(self, context: Context) -> dict[str, xr.Variable] | None:
        """None if the feeder has no use for the topic."""

    def pieces(self, context: Context) -> list[Callable[[Arrays], None]]:
        """Its work, as functions that each write their own chunks."""

    def describe(self, context: Context, value: xr.Dataset) -> ValueFigures:
        """Its own figures."""


TOPICS: tuple[Topic, ...] = (years, portfolio, resources, zones)  # the slowest first


def _topics(context: Context) -> list[Topic]:
    return [topic for topic in TOPICS if topic.coords(context) is not None]


def _pieces(context: Context) -> list[Callable[[Arrays], None]]:
    return [piece for topic in _topics(context) for piece in topic.pieces(context)]


def layout(context: Context) -> Layout:
    case, variables = context.case, dict[str, Variable]()
    coords = time_coords(case.time[context.hours_of_need]) | node_coords(case.network)
    for topic in _topics(context):
        coords |= topic.coords(context) or {}
        variables |= topic.VARIABLES
    variables = {name: variable for name, variable in variables.items() if coords.keys() >= set(variable.dims)}
    variables = in_currency(variables, context.series.study.currency)
    return Layout(coords, variables, block_hours=2048, parts=len(_pieces(context)))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    for piece in _pieces(context)[rows]:
        piece(out)


def finish(context: Context, value: xr.Dataset) -> dict[str, FloatArray]:
    return years.levelized_values(context, value) if context.settings.has_horizon else {}


def describe(context: Context, value: xr.Dataset) -> ValueFigures:
    figures = reduce(
        ValueFigures.joined, (topic.describe(context, value) for topic in _topics(context)), ValueFigures()
    )
    return figures.model_copy(update={"warnings": list(dict.fromkeys(figures.warnings))})
