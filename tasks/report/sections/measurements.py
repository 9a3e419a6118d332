"""Each dataset that has doubtful measurements: the series as it was measured, with those hours marked."""

import numpy as np
import pandas as pd

from models.arrays import BoolArray, IntArray
from tasks.inputs.series.alignment import QualityFlags
from tasks.inputs.series.quality.faults import Fault
from tasks.report.figures import BLACK, BLUE, GREEN, ORANGE, PINK, RED, YELLOW, Figure, axis, figure, numbers, trace
from tasks.report.sections.content import Content, Findings
from tasks.study.figures import ScanFigures

COLOURS = dict(zip(list(Fault)[1:], (YELLOW, ORANGE, PINK, BLACK, RED, RED), strict=True))
MOST_HOURS = 9000  # drawn one by one; in a longer study, each day has its highest and its lowest
MOST_ROWS = 200
OFF_THE_SCALE = 1.0  # times the range of the good hours


def measurements(findings: Findings) -> Content | None:
    if not (scan := findings.feeder.figures(ScanFigures)) or not scan.doubtful_hours:
        return None
    context, charts, datasets, warnings = findings.context, {}, [], []
    for number, name in enumerate(scan.doubtful_hours):
        metered = name in context.settings.load.metered
        if not (doubts := context.series.quality_flags(name, metered)):
            continue
        mended = name in (scan.mended_hours or {})
        unit = "kW" if metered else context.series.unit(name).written.removesuffix("h")
        charts[f"measured-{number}"] = _chart(doubts, context.local_time, f"{name} ({unit})" if unit else name, mended)
        rows = [
            {
                "kind": finding.fault.words,
                "first": f"{finding.first:%Y-%m-%d %H:%M}",
                "last": f"{finding.last:%Y-%m-%d %H:%M}",
                "value": f"{finding.value:.6g}",
                "columns": finding.columns,
            }
            for finding in doubts.findings[:MOST_ROWS]
        ]
        more = len(doubts.findings) - len(rows)
        datasets.append({"name": name, "chart": f"measured-{number}", "rows": rows, "more": more, "mended": mended})
        warnings += [note for note in scan.warnings if note.startswith(f"`{name}` has") and "doubtful" in note]
    return Content(charts=charts, words={"datasets": datasets}, doubts=tuple(warnings))


def _drawn(doubts: QualityFlags) -> IntArray:
    count = len(doubts.raw)
    if count <= MOST_HOURS:
        return np.arange(count)
    days, starts = doubts.raw[: count - count % 24].reshape(-1, 24), np.arange(0, count - 23, 24)
    return np.unique([*(starts + days.argmax(axis=1)), *(starts + days.argmin(axis=1)), *np.flatnonzero(doubts.fault)])


def _chart(doubts: QualityFlags, local: pd.DatetimeIndex, title: str, mended: bool) -> Figure:
    """A value such as 9999 is drawn at the edge, or the rest would be a flat line."""
    low, high = min(doubts.mended.min(), 0.0), max(doubts.mended.max(), 0.0)
    margin = OFF_THE_SCALE * (high - low) / 2
    shown, times = np.clip(doubts.raw, low - margin / 2, high + margin), local.strftime("%Y-%m-%d %H:%M").to_numpy()
    at = _drawn(doubts)
    traces = [trace("lines", "As measured", shown[at], BLUE, times[at], line={"color": BLUE, "width": 1})]

    def marks(name: str, hours: BoolArray, colour: str) -> None:
        beyond = np.select([doubts.raw > shown, doubts.raw < shown], ["triangle-up", "triangle-down"], "circle")
        marker = {"color": colour, "size": 7 if hours.sum() < 100 else 4, "symbol": beyond[hours].tolist()}
        hover = {"customdata": numbers(doubts.raw[hours], 6), "hovertemplate": "%{x}<br>%{customdata}"}
        traces.append(trace("markers", name, shown[hours], colour, times[hours], marker=marker, **hover))

    for fault, colour in COLOURS.items():
        if (hours := doubts.fault == fault).any():
            marks(fault.words.capitalize(), hours, colour)
    if (hours := doubts.mended != doubts.raw).any():
        name = "Used instead" if mended else "Like days, not used"
        traces.append(
            trace("markers", name, doubts.mended[hours], GREEN, times[hours], marker={"color": GREEN, "size": 4})
        )
    return figure(traces, axis("Local time", type="date"), axis(title))
