"""How long each row lasts: an hour or an equal part of one, or else until the next row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import FloatArray, IntArray
from models.errors import LmvError, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.extract import Extract
from tasks.inputs.series.layouts.times import DAY
from tasks.inputs.series.stamps import Stamp

LONGEST_HOLD = 8 * 60  # minutes; historians log even a steady value this often
MOST_OFF_THE_STEP = 0.02  # of the steps, in a file that has a step


class Uneven(NamedTuple):
    seconds: FloatArray  # by row, beyond its minute
    hold: int  # the most minutes for which a value stands


def find_steps(
    extract: Extract, stamps: list[Stamp], moment: IntArray, spec: Dataset
) -> tuple[IntArray, Uneven | None]:
    """Return each row's length in minutes: as its cell says, or else the usual step of its day."""
    if all(stamp.length for stamp in stamps):
        length = np.array([stamp.length for stamp in stamps], np.int64)
    elif len(distinct := np.unique(moment)) == 1:
        length = np.full(len(moment), 60)
    else:
        step = np.diff(distinct)
        length = _usual(distinct, step)
        seconds = np.array([stamp.seconds for stamp in stamps])
        one_series = extract.values.shape[1] == 1
        within_minutes = one_series and len(np.unique(moment + seconds / 60)) > 1.1 * len(distinct)
        if hold := _hold(step, length[:-1], within_minutes, spec):
            _accept_uneven(extract, hold)
            return np.ones(len(moment), np.int64), Uneven(seconds, hold)
        length = length[np.searchsorted(distinct, moment)]
    if (odd := length[(length > 60) | (60 % length != 0)]).size:
        raise LmvError(
            f"{extract.name} has a value every {odd[0]} minutes. Use data for each hour, or for equal parts of an hour."
        )
    extract.report.step = f"{listing(np.unique(length)[::-1])} minutes"
    return length, None


def _usual(distinct: IntArray, step: IntArray) -> IntArray:
    usual = int(pd.Series(step).mode().min())
    if (step == usual).all():
        return np.full(len(distinct), usual)
    counts = pd.DataFrame({"day": distinct[:-1] // DAY, "step": step}).value_counts().reset_index()
    commonest = counts.sort_values(["count", "step"], ascending=[False, True]).groupby("day").step.first()
    by_day = commonest.where((counts.groupby("day")["count"].sum() > 12) & (commonest <= 60))
    return pd.Series(distinct // DAY).map(by_day).fillna(usual).to_numpy(np.int64)


def _hold(step: IntArray, usual: IntArray, within_minutes: bool, spec: Dataset) -> int:
    """Return the most minutes for which a value at uneven times holds, or 0 if the rows keep to a step."""
    on_step, off_step = (step == usual).mean(), (step % usual != 0).mean()
    if not within_minutes and ((step % 60 == 0).all() or np.median(step) > LONGEST_HOLD):
        return 0
    if on_step <= (0.6 if np.median(usual) >= 15 else 0.8):
        return DAY if spec.fill == "previous" else LONGEST_HOLD
    scanned = within_minutes or off_step > MOST_OFF_THE_STEP or (60 % usual != 0).any()
    return 60 if scanned and usual.max() <= 60 else 0


def _accept_uneven(extract: Extract, hold: int) -> None:
    if any(unit.kind == "energy" for unit in extract.units.values()):
        raise LmvError(
            f"{extract.name} holds energy at uneven times, so the length of its intervals is not known. "
            "Export it for each hour, or for equal parts of an hour."
        )
    if extract.labels and extract.values.shape[1] == 1:
        raise LmvError(
            f"{extract.name} has uneven times, and rows that differ in {listing(extract.labels)}, so it may hold "
            "several series. Choose one with `where`; or, if it is one series, delete that column."
        )
    extract.report.step = "uneven"
    extract.report.warn(
        "has values at uneven times, as when they are logged on change. Each holds until the next, for at most "
        f"{hold // 60} h, and an hour is their mean by time."
    )
