"""Plotly figures as plain data, in one style. The colours are Okabe and Ito's, which suit colour-blind readers."""

import html
from collections.abc import Iterable
from typing import Any

import numpy as np

Figure = dict[str, Any]

BLUE, ORANGE, GREEN, RED, SKY, PINK, YELLOW = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#56b4e9",
    "#cc79a7",
    "#b8ad00",
)
BLACK, GREY = "#222222", "#a0a4a8"
CYCLE = (BLUE, ORANGE, GREEN, RED, SKY, PINK, YELLOW, BLACK)


def text(value: Any) -> str:
    """Plotly reads tags and `%{...}` in its labels."""
    return html.escape(str(value), quote=False).replace("%{", "%\u200b{")


def numbers(values: Any, digits: int = 5) -> list[Any]:
    """Rounded to keep the page small, with None for what is unknown."""
    values = np.asarray(values, float)
    known = np.isfinite(values)
    places = digits - 1 - int(np.floor(np.log10(np.abs(values[known]).max(initial=0.0) or 1.0)))
    cells = (np.round(values, max(places, 0)) + 0.0).astype(object)
    cells[~known] = None
    return cells.tolist()


def axis(title: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": text(title), "standoff": 8}, "automargin": True, "gridcolor": "#e8eaec", **more}


def node_axis(labels: Iterable[Any], title: str = "Node (bus index)", most: int = 14) -> dict[str, Any]:
    """For traces whose `x` counts the nodes."""
    ticks = list(enumerate(map(str, labels)))
    ticks = ticks[:: 1 + (len(ticks) - 1) // most] if ticks else []
    return axis(title, tickvals=[at for at, _ in ticks], ticktext=[label for _, label in ticks], showgrid=False)


def trace(kind: str, name: str, y: Any, colour: str, x: Any = None, **more: Any) -> dict[str, Any]:
    """`kind` is bar, lines, markers or lines+markers."""
    drawn = (
        {"type": "bar"} if kind == "bar" else {"type": "scatter", "mode": kind, "line": {"color": colour, "width": 2}}
    )
    along = {} if x is None else {"x": np.asarray(x).tolist()}
    return drawn | along | {"name": text(name), "y": numbers(y), "marker": {"color": colour}, **more}


def figure(traces: list[dict[str, Any]], x: dict[str, Any], y: dict[str, Any], **more: Any) -> Figure:
    layout = {
        "xaxis": x,
        "yaxis": {"rangemode": "tozero", "exponentformat": "none", "separatethousands": True} | y,
        "barmode": "relative",
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": BLACK},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "showlegend": len(traces) > 1,
    }
    return {"data": traces, "layout": layout | more}


def right_axis(title: str) -> dict[str, Any]:
    return axis(title, overlaying="y", side="right", rangemode="tozero", showgrid=False, tickmode="auto")


def sideways(bars: list[dict[str, Any]], names: list[str]) -> list[dict[str, Any]]:
    return [bar | {"x": bar["y"], "y": names, "orientation": "h"} for bar in bars]
