"""Where to draw each node: at its coordinates, or else as a tree."""

import json
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.outline import Outline
from tasks.inputs.network.tables import texts
from tasks.study.case import Case

LEAST_PLACED = 0.25  # of the nodes


class Positions(NamedTuple):
    xy: FloatArray  # ([x, y], node)
    aspect: float | None  # the length on the page of a unit of y, against one of x; None for a tree


def positions(case: Case) -> Positions:
    buses, outline = case.network.buses, case.network.outline
    xy = np.full((2, outline.size), np.nan)
    for node, geo in zip(buses.node, texts(case.net.bus.loc[buses.label], "geo"), strict=True):
        with suppress(ValueError, TypeError, KeyError):
            x, y = map(float, json.loads(geo)["coordinates"][:2])
            if x or y:  # tools write the origin for a place that they do not know
                xy[:, node] = x, y
    placed = np.isfinite(xy).all(axis=0)
    if placed.mean() < LEAST_PLACED or not np.ptp(xy[:, placed], axis=1).any():
        return Positions(_tree(outline), None)
    for node in np.flatnonzero(~placed):
        xy[:, node] = xy[:, outline.parent[node]] if node else xy[:, placed.argmax()]
    in_degrees = (np.abs(xy).max(axis=1) <= (180, 85)).all() and np.ptp(xy, axis=1).max() < 2
    aspect = 1 / np.cos(np.radians(xy[1].mean())) if in_degrees else 1.0
    return Positions((xy - xy.min(axis=1, keepdims=True)) / np.ptp(xy, axis=1).max(), float(aspect))


def _tree(outline: Outline) -> FloatArray:
    """The longest path runs straight on, and each lateral takes the first row below its parent that is clear."""
    parent, size = outline.parent, outline.size
    depth, reach, children = np.zeros(size, int), np.zeros(size, int), [list[int]() for _ in range(size)]
    for node in range(1, size):
        depth[node] = depth[parent[node]] + 1
        children[parent[node]].append(node)
    for node in range(size - 1, 0, -1):
        reach[parent[node]] = max(reach[parent[node]], reach[node] + 1)
    row, lowest, heads = np.zeros(size), np.full(depth.max() + 2, -1), [0]
    while heads:
        node = heads.pop()
        columns = slice(max(depth[node] - 1, 0), depth[node] + reach[node] + 1)
        own = lowest[columns] = lowest[columns].max() + 1
        while True:
            row[node] = own
            if not children[node]:
                break
            *laterals, node = sorted(children[node], key=reach.__getitem__)
            heads += laterals
    return np.array([depth, -row])
