"""Stage `value`: zones, real DERs, a portfolio, partial upgrades and the years ahead.

Each topic is a module with `VARIABLES` and three functions: `coords`, which gives None if the feeder has no use for
it; `pieces`, its work as functions that each write their own chunks; and `describe`.
"""

from collections.abc import Callable
from types import ModuleType

import xarray as xr

from tasks.stages.value import mixes, portfolio, resources, years, zones
from tasks.study.context import Context, Findings
from tasks.study.cubes import Arrays, Layout, Variable, in_currency, node_coords, time_coords

TOPICS = (years, mixes, portfolio, resources, zones)  # the slowest first


def _topics(context: Context) -> list[ModuleType]:
    return [topic for topic in TOPICS if topic.coords(context) is not None]


def _pieces(context: Context) -> list[Callable[[Arrays], None]]:
    return [piece for topic in _topics(context) for piece in topic.pieces(context)]


def layout(context: Context) -> Layout:
    case, variables = context.case, dict[str, Variable]()
    coords = time_coords(case.time[context.hours_of_need]) | node_coords(case.feeder)
    for topic in _topics(context):
        coords |= topic.coords(context)
        variables |= topic.VARIABLES
    variables = in_currency(variables, context.series.study.currency)
    return Layout(coords, variables, block_hours=2048, parts=len(_pieces(context)))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    for piece in _pieces(context)[rows]:
        piece(out)


def describe(context: Context, value: xr.Dataset) -> Findings:
    found = Findings()
    for topic in _topics(context):
        topic.describe(context, value, found)
    return found
