"""Time alignment: putting a dataset on a study's hours, by shifting years, then filling gaps and mending faults."""

from datetime import timezone
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.schema import Dataset, Study
from tasks.inputs.series.clock import is_made_up
from tasks.inputs.series.period import HOUR, ends_in_utc, hour_ranges, on_clock, same_dates, span
from tasks.inputs.series.quality.faults import Fault, Finding, Use, findings, in_words, screen
from tasks.inputs.series.quality.like_days import REACH_DAYS, Calendar
from tasks.inputs.series.reader import Reading
from tasks.inputs.series.units import Unit
from tasks.inputs.series.zones import same_clock, standard_offset

MOVES_THE_PEAK = 0.005
MOST_FILLED, MOST_FROM_LIKE_DAYS = 0.1, 0.25  # of the hours; zeros may fill any share
LIMITS_OF_FILL = f"`fill` mends {MOST_FILLED:.0%} of the hours at most, or {MOST_FROM_LIKE_DAYS:.0%} as like_days"
NEARLY_WHOLE, ENOUGH_WITH_FILL = 48, 15  # minutes of an hour, for their mean to stand for it
OUTCOMES = {
    "mend": "Those hours are replaced from like days",
    "keep": "The values are kept, as `outliers` says",
    None: "The values are kept",
}


class QualityFlags(NamedTuple):
    """The bad measurements of a dataset. The series are by hour of the study, and are totals if it has many columns."""

    findings: list[Finding]
    raw: FloatArray
    mended: FloatArray
    fault: IntArray

    @property
    def sets_the_peak(self) -> bool:
        return bool(np.abs(self.raw).max() > (1 + MOVES_THE_PEAK) * np.abs(self.mended).max())


class Aligned(NamedTuple):
    values: pd.DataFrame
    filled: pd.DatetimeIndex
    notes: list[str]
    flags: QualityFlags | None = None
    mended_hours: int = 0
    unchecked: bool = False  # a bad measurement sets the peak, and the catalog does not say what to do with it
    assumes_a_unit: bool = False  # the file has a column that states none


class Alignment:
    """Lays one dataset on a study's hours. It works on the weeks around them too, which help to judge and to mend."""

    def __init__(self, name: str, reading: Reading, spec: Dataset, study: Study, hours: pd.DatetimeIndex) -> None:
        self.name, self.reading, self.spec, self.study, self.hours = name, reading, spec, study, hours
        self.what, self.notes = f"`{name}` ({reading.files})", reading.notes
        wanted, index, reach = self._wanted(), reading.values.index, 24 * REACH_DAYS
        self._check_skipped_hours(wanted)
        self._check_standard_time()
        if not wanted.isin(index[reading.minutes.to_numpy().any(axis=1)]).any():
            raise LmvError(
                f"{self.what} covers {span(index)}, but the study needs {span(wanted)}. "
                "Set the study's period to match, or set the dataset's `from_year` to move a year of it."
            )
        before, after = np.clip([(wanted.min() - index[0]) // HOUR, (index[-1] - wanted.max()) // HOUR], 0, reach)
        self.window = pd.date_range(wanted.min() - before * HOUR, wanted.max() + after * HOUR, freq="h", unit="ns")
        self.at = self.window.get_indexer(wanted)  # where each hour of the study lies in the window
        self.calendar = Calendar(self.window, None if reading.typical else reading.zone)
        # A span may be written in the dates of the file or, where they are others, in those of the study.
        self.excluded = _excluded(self.window, spec, study) & (not reading.typical)
        self.excluded[self.at[_excluded(hours, spec, study)]] = True
        self.conflicts = reading.conflicts.reindex(wanted, fill_value=False).to_numpy()

    def _note(self, text: str) -> None:
        self.notes.append(f"`{self.name}` {text}")

    def _when(self, hours: BoolArray, most: int = 3) -> str:
        return f"{counted(int(hours.sum()), 'hour')}: {hour_ranges(self.hours[hours], most)} UTC"

    def _wanted(self) -> pd.DatetimeIndex:
        """Return, for each hour of the study, the hour of the dataset that it takes."""
        reading, zone, from_year = self.reading, self.reading.zone, self.spec.from_year
        year = reading.values.index[len(reading.values) // 2].year
        if reading.monthly:
            local = on_clock(self.hours, zone)
            return pd.DatetimeIndex(pd.to_datetime({"year": year, "month": local.month, "day": 1, "hour": local.hour}))
        if reading.typical:
            return same_dates(self.hours, zone, year)
        if isinstance(from_year, int):
            moved = same_dates(self.hours, zone, from_year, self.spec.align == "weekdays")
            return moved - standard_offset(zone, from_year)
        return self.hours

    def _check_skipped_hours(self, wanted: pd.DatetimeIndex) -> None:
        """Refuse a value at a time that the clocks skip. Outside the study, warn if it puts summer times in doubt."""
        skipped, zone = self.reading.skipped, self.reading.zone
        if not len(skipped):
            return
        within = skipped[(skipped >= wanted.min().floor("D")) & (skipped <= wanted.max())]
        first = (within if len(within) else skipped)[0]
        offset = standard_offset(zone, first.year)
        text = (
            f"{self.what} has a value at {first:%Y-%m-%d %H:%M}, a time that the clocks of {zone} skip. Either that "
            "hour was made up to give the day 24, or the file does not follow those clocks; the two differ by an hour "
            "all summer, so ask its source. If it was made up, set the dataset's `skipped_hour: drop`. If the file "
            "keeps standard time all year, set its `timezone` to "
            f"{'such a zone' if offset % HOUR else f'Etc/GMT{-offset / HOUR:+g}'}; or to UTC, if it is in that."
        )
        if len(within):
            raise LmvError(text)
        if (on_clock(wanted[::24], zone) - wanted[::24] != offset).any():
            self.notes.append(text)

    def _check_standard_time(self) -> None:
        """Warn of a file that is read in standard time, though it seems to follow daylight saving."""
        reading, zone = self.reading, ZoneInfo(self.study.timezone)
        offset = standard_offset(zone, reading.values.index[0].year)
        if reading.typical or reading.zone_is_stated or not same_clock(reading.zone, timezone(offset)):
            return
        local = reading.values.index + offset
        skipped = 1 + np.flatnonzero(local[1:-1].tz_localize(zone, ambiguous=True, nonexistent="NaT").isna())
        if len(skipped) and all(is_made_up(*reading.values.iloc[at - 1 : at + 2].sum(axis=1)) for at in skipped):
            self.notes.append(
                f"{self.what} is read in standard time, but its hour at {local[skipped[0]]:%Y-%m-%d %H:%M} is a copy "
                f"or the mean of its neighbours, as in files that follow the clocks of {zone} and make up the hour "
                "that they skip. If this is one, its summer is read an hour late: remove `timezone`, and set "
                "`skipped_hour: drop`."
            )

    def aligned(self, use: Use) -> Aligned:
        reading, at, outliers = self.reading, self.at, self.spec.outliers
        self._refuse_conflicts()
        table = self._measured()
        self._refuse_gaps(gaps := np.isnan(table.to_numpy())[at])
        if len(filled := self.hours[gaps.any(axis=1) | self.conflicts]):
            self.notes.append(f"{counted(len(filled), 'hour')} of `{self.name}` filled: {hour_ranges(filled, 3)} UTC.")
        units = [reading.units.get(column, Unit()) for column in table]
        in_kw = np.array([1e3 * unit.factor if unit.kind in ("power", "energy") else 1.0 for unit in units])
        faults = screen(table, reading.marked, Use.OTHER if reading.monthly else use, self.calendar, in_kw)
        bad, used = faults > Fault.LEVEL, np.isin(np.arange(len(table)), at)
        values, flags, mended_hours = self._filled(table.to_numpy(), bad), None, 0
        if flagged := findings(table, faults * used[:, None], reading.marked):
            mended, replaced = self._mended(table.to_numpy(), values, bad)
            raw, like = ((series @ in_kw if len(in_kw) > 1 else series[:, 0])[at] for series in (values, mended))
            flags = QualityFlags(flagged, raw, like, faults.max(axis=1)[at].astype(np.int64))
            self._describe(flags, all_replaced=not (bad & ~replaced)[at].any())
            if outliers == "mend":
                values, mended_hours = mended, int(replaced[at].any(axis=1).sum())
        values = pd.DataFrame(values[at], self.hours, table.columns, copy=False)
        if use is Use.LOAD and np.median(values, axis=0) @ in_kw < 0 < values.to_numpy().max():
            self._note("is below 0 in most hours. If it is metered as an outflow, set its `scale: -1`.")
        unchecked = bool(flags and flags.sets_the_peak and outliers is None)
        return Aligned(values, filled, self.notes, flags, mended_hours, unchecked, len(reading.units) < len(units))

    def _refuse_conflicts(self) -> None:
        conflicts, labels = self.conflicts & ~self.excluded[self.at], listing(self.reading.labels)
        if conflicts.mean() > (MOST_FILLED if self.spec.fill else 0):
            remedy = "Remove those that are wrong"
            if labels:
                remedy = f"Choose rows with `where`, by {labels}; or, if they are meters to be used together, name "
                remedy += "their column with `meter_column`"
            remedy += "; or set `fill` to take their mean" if conflicts.mean() <= MOST_FILLED else ""
            raise LmvError(f"{self.what} has rows that disagree for {self._when(conflicts, 5)}. {remedy}.")

    def _measured(self) -> pd.DataFrame:
        """Return the window's values, with NaN in the hours that have too few rows or are excluded."""
        fill, values = self.spec.fill, np.array(self.reading.values.reindex(self.window), order="F")
        minutes = self.reading.minutes.reindex(self.window, fill_value=0).to_numpy()
        short = (minutes < 60) & (minutes > 0)
        if fill == "zero":
            values[short] *= minutes[short] / 60
        else:
            values[minutes < (ENOUGH_WITH_FILL if fill else NEARLY_WHOLE)] = np.nan
        values[self.excluded] = np.nan
        if (partial := (short & ~np.isnan(values)).any(axis=1)[self.at]).any():
            how = "The rest is taken for zero" if fill == "zero" else "Each is the mean of the rows that it has"
            self._note(f"lacks rows in {self._when(partial)}. {how}.")
        if self.spec.exclude and not self.excluded[self.at].any():
            self.notes.append(f"`exclude` of `{self.name}` has no hour of the study. Check its dates.")
        return pd.DataFrame(values, self.window, self.reading.values.columns, copy=False)

    def _refuse_gaps(self, all_gaps: BoolArray) -> None:
        """Refuse more gaps, by hour of the study and column, than `fill` may fill. Excluded hours may be mended too."""
        fill, columns, excluded = self.spec.fill, self.reading.values.columns, self.excluded[self.at]
        gaps = all_gaps & ~excluded[:, None] if fill or self.spec.outliers == "mend" else all_gaps
        most = {"zero": 1.0, "like_days": MOST_FROM_LIKE_DAYS}.get(fill or "", MOST_FILLED)
        shares, lacking = gaps.mean(axis=0), gaps.any(axis=1)
        if shares.max() > (most if fill else 0):
            remedy, named = "set `fill` to linear, previous, like_days or zero", columns[shares > 0]
            if shares.max() > most:
                remedy, named = LIMITS_OF_FILL, columns[shares > most]
                remedy += "; `fill: zero` suits meters that were not yet in service" * (len(columns) > 1)
            cause = "They are in `exclude`" if excluded[lacking].all() else "Add them, or check the study's period"
            raise LmvError(
                f"{self.what} has no value{f' in {listing(named, 3)}' if len(columns) > 1 else ''} for "
                f"{counted(int(lacking.sum()), 'hour')} of the study: {hour_ranges(self.hours[lacking])} UTC. "
                f"{cause}; {remedy}."
            )
        if fill in ("linear", "previous") and all_gaps.mean(axis=0).max() > most:
            raise LmvError(
                f"{self.what}: `exclude` leaves gaps in more than {most:.0%} of the hours, too many for "
                f"`fill: {fill}`. Set `fill: like_days`."
            )

    def _filled(self, measured: FloatArray, bad: BoolArray) -> FloatArray:
        """Return the values with their gaps filled as `fill` says. No gap is filled from a bad measurement."""
        fill, lacking = self.spec.fill, np.flatnonzero(np.isnan(measured)[self.at].any(axis=0))
        values = measured.copy(order="F") if len(lacking) else measured
        for column in lacking:
            gap, good = np.isnan(values[:, column]), np.where(bad[:, column], np.nan, values[:, column])
            if fill in ("linear", "previous"):
                series = pd.Series(good).interpolate() if fill == "linear" else pd.Series(good)
                good = series.ffill().bfill().to_numpy()
            else:
                good = np.zeros(len(good)) if fill == "zero" else self.calendar.mended(good, gap)
            if len(left := self.hours[(gap & np.isnan(good))[self.at]]):
                raise LmvError(f"{self.what} has no good day near {hour_ranges(left, 3)} UTC to fill from. Add data.")
            values[gap, column] = good[gap]
        return values

    def _mended(self, measured: FloatArray, filled: FloatArray, bad: BoolArray) -> tuple[FloatArray, BoolArray]:
        """Return the filled values with like days in place of bad measurements, and where there were such days."""
        mended, replaced = filled.copy(order="F"), np.zeros_like(bad)
        for column in np.flatnonzero(bad[self.at].any(axis=0)):
            like = self.calendar.mended(np.where(bad[:, column], np.nan, measured[:, column]), bad[:, column])
            replaced[:, column] = rows = bad[:, column] & ~np.isnan(like)
            mended[rows, column] = like[rows]
        return mended, replaced

    def _describe(self, flags: QualityFlags, all_replaced: bool) -> None:
        outliers = self.spec.outliers
        if transient := [finding for finding in flags.findings if finding.fault is not Fault.LEVEL]:
            text = f"has {counted(len(transient), 'doubtful measurement')}: {in_words(transient)}. {OUTCOMES[outliers]}"
            if outliers == "mend" and not all_replaced:
                text += ", but for any with no good day near"
            if flags.sets_the_peak:
                text += f"; the peak is {abs(flags.raw).max():.6g} as measured and {abs(flags.mended).max():.6g} mended"
            if outliers is None:
                text += ". Set the dataset's `outliers` to `mend` to replace them from like days, or to `keep` if "
                text += "they are true"
            self._note(f"{text}.")
        if lasting := [finding for finding in flags.findings if finding.fault is Fault.LEVEL]:
            self._note(
                f"has a {in_words(lasting)}. That is never mended: if the feeder was changed then, study the time "
                "since, or `exclude` the time before."
            )


def whole_record(reading: Reading, spec: Dataset, study: Study, use: Use) -> pd.Series:
    """Return every hour of a dataset for fitting a model, with NaN in gaps and where a value is to be mended."""
    trusted = (reading.minutes.min(axis=1) >= NEARLY_WHOLE) & ~reading.conflicts
    table = reading.values.where(trusted & ~_excluded(trusted.index, spec, study), axis=0).asfreq("h")
    if spec.outliers == "mend":
        faults = screen(table, reading.marked, use, Calendar(table.index, reading.zone), np.ones(table.shape[1]))
        table = table.mask(faults > Fault.LEVEL)
    return table.sum(axis=1, skipna=False)


def _excluded(hours: pd.DatetimeIndex, spec: Dataset, study: Study) -> BoolArray:
    excluded = np.zeros(len(hours), bool)
    for first, last in (ends_in_utc(dates.start, dates.end, study) for dates in spec.exclude):
        excluded |= (hours > first - HOUR) & (hours <= last)
    return excluded
