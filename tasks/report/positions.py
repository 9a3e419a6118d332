"""Where to draw each node: at its coordinates, or else as a tree."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.outline import Outline
from tasks.report.coordinates import in_degrees, places
from tasks.study.case import Case

LEAST_PLACED = 0.25  # of the nodes


class Positions(NamedTuple):
    xy: FloatArray  # ([x, y], node)
    aspect: float | None  # the length on the page of a unit of y, against one of x; None for a tree


def positions(case: Case) -> Positions:
    node, outline, placed = case.network.buses.node, case.network.outline, places(case)
    if placed is None or len(np.unique(node[placed.own])) < LEAST_PLACED * outline.size:
        return Positions(_tree(outline), None)
    xy = np.full((2, outline.size), np.nan)
    xy[:, node] = placed.xy
    for inner in np.flatnonzero(np.isnan(xy[0])):  # such as the star point of a transformer
        xy[:, inner] = xy[:, outline.parent[inner] if inner else node.min()]
    if not np.ptp(xy, axis=1).any():
        return Positions(_tree(outline), None)
    aspect = 1 / np.cos(np.radians(xy[1].mean())) if in_degrees(case, placed) else 1.0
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
        level = lowest[columns] = lowest[columns].max() + 1
        while True:
            row[node] = level
            if not children[node]:
                break
            *laterals, node = sorted(children[node], key=reach.__getitem__)
            heads += laterals
    return np.array([depth, -row])
