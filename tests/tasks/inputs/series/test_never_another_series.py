"""A known series, written in a random mix of layout, zone, unit, separator and damage, comes back or is refused."""

import csv
import io
import random
from collections import defaultdict

import numpy as np
import pandas as pd

from lmv import LmvError
from tests.support.series import fetch

ZONES = ["America/Chicago", "America/Los_Angeles", "Europe/London", "Europe/Berlin", "Australia/Sydney"]
DAYS = ["2024-03-09", "2024-03-30", "2024-04-06", "2024-10-26", "2024-11-02", "2024-02-28", "2023-12-31", "2024-07-14"]
PER_MW = {"MW": 1, "kW": 1e3, "W": 1e6, "MWh": 1, "kWh": 1e3}
ACROSS = ("columns of beginnings", "columns of ends", "columns to 12 AM", "numbered columns")
LAYOUTS = (
    "stamp",
    "end",
    "offset",
    "date and time",
    "24:00",
    "midnight last",
    "period",
    "parts",
    "hour ending",
    *ACROSS,
)
DAMAGE = ("status", "blank", "lost row", "pasted twice", "header again", "footer", "empty row", "cut short", "shuffled")
SEEDS = range(150)


def time_cells(layout, start, step, dates):
    end = start.replace(tzinfo=None) + step
    day, closing = f"{start:{dates}}", f"{end:%H:%M}".replace("00:00", "24:00")
    period = 1 + int(start.timestamp() - start.replace(hour=0, minute=0, fold=0).timestamp()) // step.seconds
    return {
        "stamp": {"Timestamp": f"{day} {start:%H:%M}"},
        "end": {"IntervalEnd": f"{end:{dates} %I:%M %p}"},
        "offset": {"time": start.isoformat()},
        "date and time": {"Date": day, "Time": f"{start:%H:%M:%S}"},
        "24:00": {"Date": day, "Time": closing},
        "midnight last": {"Date": day, "Time": f"{end:%H:%M}"},
        "period": {"Date": day, "Period": period},
        "parts": {name: getattr(start, name.lower()) for name in ("Year", "Month", "Day", "Hour", "Minute")},
        "hour ending": {"Date": day, "Hour": start.hour + 1, "Interval": 1 + start.minute * 60 // step.seconds},
        "columns of beginnings": {"Date": day, "label": f"{start:%H:%M}"},
        "columns of ends": {"Date": day, "label": closing},
        "columns to 12 AM": {"Date": day, "label": f"{end:%I:%M %p}".lstrip("0")},
        "numbered columns": {"Date": day, "label": str(period)},
    }[layout]


def written(seed):
    """The text, the dataset's settings, and the truth in MW."""
    pick = random.Random(seed)
    study, layout, unit = pick.choice(ZONES), pick.choice(LAYOUTS), pick.choice(list(PER_MW))
    zone_in = pick.choice(["nothing", "setting", "preamble", "column", "header"])
    zone = study if zone_in == "nothing" else pick.choice([*ZONES, "UTC", "Etc/GMT+7"])
    step, unit_in = (
        pd.Timedelta(minutes=pick.choice([60, 30, 15])),
        pick.choice(["header", "row", "column", "preamble"]),
    )
    first = pd.Timestamp(pick.choice(DAYS), tz=zone)
    starts = pd.date_range(first, first + pd.DateOffset(days=3), freq=step, inclusive="left")
    mw = pd.Series(np.random.default_rng(seed).uniform(2, 5, len(starts)).round(3), starts.tz_convert(None))
    separator, decimal = pick.choice([(",", "."), (";", ","), ("\t", "."), ("|", "."), (",", ",")])
    factor = PER_MW[unit] * (step.seconds / 3600 if unit.endswith("h") else 1)
    numbers = [f"{value * factor:.6f}".replace(".", decimal) for value in mw]
    damage = pick.sample(DAMAGE, pick.choice([0, 1, 1, 2]))
    for kind, word in (("status", pick.choice(["Bad Input", "I/O Timeout", "#N/A"])), ("blank", "")):
        if kind in damage:
            numbers[pick.choice([0, 1, 5, 30])] = word
    dates = pick.choice(["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d-%b-%y"])
    cells = [time_cells(layout, start, step.to_pytimedelta(), dates) for start in starts.to_pydatetime()]
    if layout in ACROSS:
        days = defaultdict(dict)
        for one, number in zip(cells, numbers, strict=True):
            days[one["Date"]].setdefault(one["label"], number)
        labels = list(max(days.values(), key=len))
        header, rows = ["Date", *labels], [[day, *(of.get(label, "") for label in labels)] for day, of in days.items()]
        unit_in = pick.choice(["column", "preamble"])
    else:
        header = [*cells[0], f"Load ({unit})" if unit_in == "header" else "Load"]
        rows = [[*one.values(), number] for one, number in zip(cells, numbers, strict=True)]
    below = [[""] * (len(header) - 1) + [unit]] * (unit_in == "row")
    if zone_in == "header" and layout in ("stamp", "end"):
        header[0] += f" ({zone})"
    elif zone_in == "header":
        zone_in = "preamble"
    for name, value, wanted in (("UOM", unit, unit_in), ("Time Zone", zone, zone_in)):
        if wanted == "column":
            header, rows, below = [name, *header], [[value, *row] for row in rows], [["", *row] for row in below]
    at = pick.randrange(1, len(rows))
    if "lost row" in damage:
        del rows[at]
    if "shuffled" in damage and (layout in ("offset", "period", *ACROSS)):
        pick.shuffle(rows)
    rows[at:at] = [rows[at - 1]] * ("pasted twice" in damage) + [header] * ("header again" in damage)
    rows[at:at] = [[]] * ("empty row" in damage)
    rows = rows[: max(2, 2 * len(rows) // 3)] if "cut short" in damage else rows
    above = [["Time zone", zone]] * (zone_in == "preamble") + [[f"Units: {unit}"]] * (unit_in == "preamble")
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [*above, header, *below, *rows, *[["End of report"]] * ("footer" in damage)]
    )
    settings = {"study": {"timezone": study}, "timezone": zone if zone_in == "setting" else None}
    return text.getvalue(), settings | {"fill": pick.choice([None, "linear"])}, mw.resample("h").mean()


def outcome(seed, path):
    """Hours that a warning counts as filled or short of rows are not held against the truth."""
    text, settings, truth = written(seed)
    path.write_text(text)
    try:
        aligned, units = fetch(path, **settings)
    except LmvError as error:
        return f"refused: {error}"
    found = aligned.values.value * units["value"].factor
    wrong = ~np.isclose(found, truth.reindex(found.index), rtol=1e-5) & ~found.index.isin(aligned.filled)
    short = sum(int(note.split()[4]) for note in aligned.notes if note.startswith("`data` lacks rows in"))
    return "read" if wrong.sum() <= short and len(found) >= 22 else "wrong"


def test_the_series_or_an_error(tmp_path):
    outcomes = {seed: outcome(seed, tmp_path / "data.csv") for seed in SEEDS}
    assert [seed for seed, one in outcomes.items() if one == "wrong"] == []
    assert list(outcomes.values()).count("read") > 0.7 * len(SEEDS)
