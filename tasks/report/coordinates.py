"""Where a feeder lies on the ground, as far as its file says, and in which coordinate system."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError
from tasks.inputs.network.tables import texts
from tasks.study.case import Case

KM_PER_DEGREE = 111.2
WIDEST_DEGREES = 2.0  # of one feeder
LENGTHS_AGREE = 10.0  # a factor, wide enough for lines whose lengths are round guesses
NEAR_THE_ORIGIN = 10.0  # times the feeder's own extent
AREA_MARGIN_DEGREES = 3.0  # utilities use a zone somewhat beyond its edge


class Places(NamedTuple):
    xy: FloatArray  # ([x, y], bus). A bus with no place of its own has that of the nearest one upstream.
    own: BoolArray  # by bus


def points(geo: str) -> FloatArray | None:
    """Return ([x, y], point) of a GeoJSON point or line, as pandapower keeps them."""
    with suppress(ValueError, TypeError, KeyError, IndexError):
        xy = np.atleast_2d(np.array(json.loads(geo)["coordinates"], float))[:, :2].T
        if xy.ndim == 2 and len(xy) == 2 and np.isfinite(xy).all() and (xy.any() or xy.shape[1] == 1):
            return xy
    return None


def places(case: Case) -> Places | None:
    """Return the place of each bus, or None if the file places no two of them apart."""
    buses, outline = case.network.buses, case.network.outline
    xy = np.full((2, len(buses.label)), np.nan)
    for bus, geo in enumerate(texts(case.net.bus.loc[buses.label], "geo")):
        if (drawn := points(geo)) is not None:
            xy[:, bus] = drawn[:, 0]
    placed = np.isfinite(xy[0]) & ~_placeholders(xy, buses.node)
    if not (placed.any() and np.ptp(xy[:, placed], axis=1).any()):
        return None
    by_node = np.full((2, outline.size), np.nan)
    by_node[:, buses.node[placed]] = xy[:, placed]
    for node in np.flatnonzero(np.isnan(by_node[0])):
        by_node[:, node] = by_node[:, outline.parent[node] if node else buses.node[placed].min()]
    return Places(np.where(placed, xy, by_node[:, buses.node]), placed)


def _placeholders(xy: FloatArray, node: IntArray) -> BoolArray:
    """Mark the buses whose (0, 0) stands for "not known".

    The origin is a true place only in a drawing that lies around it, and then for the source or for a single node.
    """
    at_origin = (xy == 0).all(axis=0)
    others = xy[:, np.isfinite(xy[0]) & ~at_origin]
    if others.size and np.hypot(*others).min() <= NEAR_THE_ORIGIN * (np.ptp(others, axis=1).max() or np.inf):
        return at_origin & (node > 0) & (len(np.unique(node[at_origin])) > 1)
    return at_origin


def in_degrees(case: Case, placed: Places) -> bool:
    """Tell whether, in longitude and latitude, the feeder has a likely place and about the length of its lines."""
    xy, labels, branches = placed.xy, case.network.buses.label, case.network.branches
    if (np.abs(xy).max(axis=1) > (180, 85)).any() or np.ptp(xy, axis=1).max() >= WIDEST_DEGREES:
        return False
    if np.abs(xy).max() < 2 * WIDEST_DEGREES:  # a drawing near its origin; on the globe, open sea
        return False
    ends = np.array([branches.from_bus, branches.to_bus])
    at = np.searchsorted(labels, ends).clip(max=len(labels) - 1)
    measured = ((labels[at] == ends) & placed.own[at]).all(axis=0) & (branches.length_km > 0)
    east, north = xy[:, at[0, measured]] - xy[:, at[1, measured]]
    drawn_km = KM_PER_DEGREE * np.hypot(east * np.cos(np.radians(xy[1].mean())), north).sum()
    return bool(drawn_km <= LENGTHS_AGREE * branches.length_km[measured].sum())


@cache
def to_degrees(crs: str) -> Callable[[FloatArray], FloatArray]:
    """Return the conversion of ([x, y], point) in that system to longitude and latitude on WGS 84."""
    if not find_spec("pyproj"):
        raise LmvError("--crs needs pyproj. Install lmv with its `gis` extra.")
    import pyproj

    try:
        source = pyproj.CRS.from_user_input(crs)
        transformer = pyproj.Transformer.from_crs(source, "OGC:CRS84", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise LmvError(f"--crs: `{crs}` is not a coordinate system. Give its code, such as EPSG:2264.") from None

    def convert(xy: FloatArray) -> FloatArray:
        degrees = np.array(transformer.transform(*xy.tolist()))
        (east, north), inside = degrees, (np.abs(degrees).T <= (180, 90)).all(axis=1)
        if inside.all() and (area := source.area_of_use):
            margin, width = AREA_MARGIN_DEGREES, (area.east - area.west) % 360 or 360
            inside = (east - area.west + margin) % 360 <= width + 2 * margin
            inside &= (area.south - margin <= north) & (north <= area.north + margin)
        if not inside.all():
            x, y = xy[:, inside.argmin()]
            raise LmvError(
                f"The point ({x:.10g}, {y:.10g}) lies outside the area of {source.name}. "
                "Check --crs, and whether the file is in feet or in metres."
            )
        return degrees

    return convert
