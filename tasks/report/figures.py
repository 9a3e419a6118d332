"""Plotly figures as plain data. The style that they share is in `templates/common.js`."""

import html
from collections.abc import Sequence
from enum import StrEnum
from typing import Any

import numpy as np

Figure = dict[str, Any]
Trace = dict[str, Any]


class Colour(StrEnum):
    """Okabe and Ito's colours, which suit colour-blind readers. A trace that names none takes the next in turn."""

    BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
    SKY, PINK, YELLOW, BLACK, GREY = "#56b4e9", "#cc79a7", "#b8ad00", "#222222", "#a0a4a8"


def text(value: Any) -> str:
    """Escape a label, in which Plotly would read tags and `%{...}`."""
    return html.escape(str(value), quote=False).replace("%{", "%\u200b{")


def numbers(values: Any, digits: int = 5) -> list[Any]:
    """Round values to keep the page small, with None for what is unknown."""
    values = np.asarray(values, float)
    known = np.isfinite(values)
    places = digits - 1 - int(np.floor(np.log10(np.abs(values[known]).max(initial=0.0) or 1.0)))
    return np.where(known, (np.round(values, max(places, 0)) + 0.0).astype(object), np.array(None)).tolist()


def axis(title: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": text(title)}, **more}


def node_axis(names: Any, title: str = "Bus (name or index)", most: int = 14) -> dict[str, Any]:
    """Return an axis for traces whose `x` counts the nodes."""
    ticks = range(0, len(names), 1 + max(len(names) - 1, 0) // most)
    return axis(title, tickvals=list(ticks), ticktext=[text(names[at]) for at in ticks], showgrid=False)


def trace(kind: str, name: str, y: Any, x: Any = None, colour: str | None = None, **more: Any) -> Trace:
    """Return a trace whose `kind` is bar, lines, markers or lines+markers."""
    drawn = {"type": "bar"} if kind == "bar" else {"type": "scatter", "mode": kind}
    along = {} if x is None else {"x": np.asarray(x).tolist()}
    return drawn | along | {"name": text(name), "y": numbers(y), "marker": {"color": colour}, **more}


def figure(traces: list[Trace], x: str | Figure, y: str | Figure, right: str = "", **layout: Any) -> Figure:
    """Return a figure. An axis may be just its title, and `right` is that of the axis for traces on `y2`."""
    axes = {name: axis(given) if isinstance(given, str) else given for name, given in (("xaxis", x), ("yaxis", y))}
    if right:
        axes["yaxis2"] = axis(right, overlaying="y", side="right", showgrid=False, tickmode="auto")
    return {"data": traces, "layout": axes | {"showlegend": len(traces) > 1, "colorway": list(Colour)} | layout}


def sideways(bars: list[Trace], names: Sequence[str]) -> list[Trace]:
    return [bar | {"x": bar["y"], "y": list(map(text, names)), "orientation": "h"} for bar in bars]
