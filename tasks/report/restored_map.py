"""The network with something out: what each source supplies, what was switched, and what is left dark."""

from typing import Any

import numpy as np
import pandas as pd

from models.arrays import FloatArray, IntArray
from tasks.inputs.network.switches import element, path_buses, path_of
from tasks.report.figures import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, Figure, figure, numbers, text
from tasks.report.positions import positions
from tasks.study.context import Context
from tasks.study.outages.restored import RestoredNetwork

Points = dict[str, list[Any]]


def restored_map(context: Context, views: list[tuple[RestoredNetwork, list[str]]]) -> tuple[Figure, dict[str, Any]]:
    """Each view is a restored network with the branches that it overloads. The page's script puts one in the figure."""
    drawing = _Drawing(context)
    line, dots = {"type": "scatter", "mode": "lines", "hoverinfo": "skip"}, {"type": "scatter", "mode": "markers"}
    size = float(np.clip(130 / np.sqrt(len(drawing.buses.label)), 4, 11))

    def marks(name: str, colour: str, symbol: str, across: float = 15) -> dict[str, Any]:
        marker = {
            "color": colour,
            "symbol": symbol,
            "size": across,
            "line": {"color": colour, "width": 2 * (across > size)},
        }
        return dots | {"name": name, "marker": marker, "hoverinfo": "text"}

    traces: list[dict[str, Any]] = [
        line | drawing.wires(*drawing.all_links()) | {"line": {"color": GREY, "width": 1.5}, "showlegend": False},
        line | {"name": "Overloaded", "line": {"color": RED, "width": 7}},
        line | {"name": "Tie in use", "line": {"color": GREEN, "width": 3, "dash": "dot"}},
        marks("Supplied as usual", SKY, "circle", size),
        marks("Supplied another way", ORANGE, "circle", size),
        marks("Not restored", BLACK, "circle-open", size),
        marks("Out", PINK, "x"),
        marks("Opened", BLUE, "square-open"),
        marks("Closed", GREEN, "square"),
    ]
    hidden, aspect = {"visible": False}, drawing.places.aspect
    scaled = {} if aspect is None else {"scaleanchor": "x", "scaleratio": aspect}
    script = {
        "nodes": drawing.points(np.arange(len(drawing.buses.label))),
        "views": [drawing.view(*view) for view in views],
    }
    return figure(traces, hidden, hidden | scaled | {"rangemode": "normal"}), script


class _Drawing:
    def __init__(self, context: Context) -> None:
        self.net, self.network, self.places = context.case.net, context.network, positions(context.case)
        self.buses = self.network.buses

    def all_links(self) -> tuple[FloatArray, FloatArray]:
        outline = self.network.outline
        return self.places.xy[:, outline.parent[1:]], self.places.xy[:, 1:]

    def ends(self, devices: list[str]) -> tuple[FloatArray, FloatArray]:
        """Of the branch that each is on. A spare bus is drawn at the branch's other end."""
        pairs = np.array([path_buses(self.net, path_of(self.net, element(device))) for device in devices], np.int64)
        at = pd.Index(self.buses.label).get_indexer(pairs.ravel()).reshape(-1, 2)
        near, far = np.sort(self.buses.node[np.where(at < 0, at[:, ::-1], at).clip(0)], axis=1).T
        return self.places.xy[:, near], self.places.xy[:, far]

    def wires(self, near: FloatArray, far: FloatArray, straight: bool = False) -> Points:
        """In a tree they turn a corner."""
        corner = [] if straight or self.places.aspect else [np.array([near[0], far[1]])]
        x, y = np.transpose([near, *corner, far, np.full(near.shape, np.nan)], (1, 2, 0)).reshape(2, -1)
        return {"x": numbers(x), "y": numbers(y)}

    def middles(self, devices: list[str], straight: bool = False) -> Points:
        near, far = self.ends(devices)
        x, y = (near + far) / 2
        return {"x": numbers(x), "y": numbers(y if straight or self.places.aspect else far[1]), "text": devices}

    def points(self, buses: IntArray) -> Points:
        x, y = self.places.xy[:, self.buses.node[buses]]
        names = zip(self.buses.label[buses].tolist(), self.buses.name[buses].tolist(), strict=True)
        return {
            "x": numbers(x),
            "y": numbers(y),
            "text": [text(f"Node {label} {name}".strip()) for label, name in names],
        }

    def view(self, restored: RestoredNetwork, overloaded: list[str]) -> dict[str, Any]:
        """Return what the page's script draws. `supply` has a digit for each bus."""
        opened, closed = ([device for device, closes in restored.steps if closes == close] for close in (False, True))
        return {
            "supply": "".join(map(str, restored.supply().tolist())),
            "lines": [self.wires(*self.ends(overloaded)), self.wires(*self.ends(closed), straight=True)],
            "marks": [self.middles([restored.outage]), self.middles(opened), self.middles(closed, straight=True)],
        }
