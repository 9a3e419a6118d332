"""Asking every recogniser, and refusing a table that two of them read differently."""

from collections.abc import Callable
from datetime import date

from models.errors import LmvError
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.layouts import by_column, by_month, by_row
from tasks.inputs.series.layouts.survey import TimeColumns
from tasks.inputs.series.layouts.times import DAY, Times
from tasks.inputs.series.stamps import Stamp
from tasks.inputs.series.zones import stated_zone

# Among those that agree, the first is used.
RECOGNISERS: tuple[Callable[[TimeColumns], Times | None], ...] = (
    by_column.day_in_each_row,
    by_row.timestamps,
    by_row.date_and_clock,
    by_row.date_and_hour,
    by_row.date_and_period,
    by_month.month_and_hour,
    by_month.month_in_each_row,
    by_month.month_in_each_column,
)
SAMPLE_ROWS = 2000
MOST_DIFFERING = 0.01  # of the days, and at least one: two ways to count hours part when the clocks change


def find_times(survey: TimeColumns, spec: Dataset) -> Times | None:
    """Return the time of each row, or None if the rows have no times."""
    layouts, refusals = [], []
    for recognise in RECOGNISERS:
        try:
            if times := recognise(survey):
                layouts.append(times)
        except LmvError as error:
            refusals.append(error)
    if refusals and (not layouts or not _states_its_zone(survey, layouts[0])):
        raise refusals[0]
    if not layouts:
        return _without_a_layout(survey)
    for times in layouts:
        if times.ending is None:
            times.ending = survey.preamble.says_ending
    if layouts[0].across:
        return layouts[0]
    proper = [times for times in layouts if not survey.is_bookkeeping(times.columns[0])] or layouts
    best, *others = proper
    for other in others:
        if not _on_other_clocks(survey, spec, best, other):
            _refuse_disagreement(survey, spec, best, other)
    return best


def _without_a_layout(survey: TimeColumns) -> Times | None:
    name = survey.table.name
    if survey.dated and not survey.clocks and "hour" not in survey.parts:
        return by_row.of_timestamps(survey, survey.dated)  # all at midnight, which the step will show
    if survey.days():
        raise LmvError(f"{name} has dates but no hours. Use hourly data, or name the columns with `time`.")
    if survey.chosen or survey.clocks or by_column.time_labels(survey):
        raise LmvError(f"{name}: no date is found for its rows. Add a column of dates, or name it with `time`.")
    return None


def _states_its_zone(survey: TimeColumns, times: Times) -> bool:
    first = next(filter(None, times.stamps), Stamp())
    return first.offset is not None or any(stated_zone(survey.table.headers[at]) for at in times.columns)


def _on_other_clocks(survey: TimeColumns, spec: Dataset, best: Times, other: Times) -> bool:
    """Say whether two layouts may rightly differ, as times in UTC do from the local date and hour beside them."""
    return _states_its_zone(survey, best) or (spec.timezone or "").startswith(("UTC", "Etc/"))


def _refuse_disagreement(survey: TimeColumns, spec: Dataset, best: Times, other: Times) -> None:
    rows = [row for row, pair in enumerate(zip(best.stamps, other.stamps, strict=True)) if all(pair)]
    rows = rows[:: max(1, len(rows) // SAMPLE_ROWS) | 1]
    ours = _hours_begun(best, rows, None if spec.stamps is None else spec.stamps == "ending")
    # The other may leave open whether it marks beginnings, unless its numbers or its header say so.
    choices = [None] if other.numbered or other.ending is not None else [None, True]
    differing = min(
        (
            [
                row
                for row, ours_begun, theirs in zip(rows, ours, _hours_begun(other, rows, ending), strict=True)
                if not ours_begun & theirs
            ]
            for ending in choices
        ),
        key=len,
    )
    days, all_days = ({(other.stamps[row] or Stamp())[:3] for row in some} for some in (differing, rows))
    if len(differing) <= 0.4 * len(rows) and len(days) <= max(1, MOST_DIFFERING * len(all_days)):
        return
    table = survey.table
    first, second = (", ".join(f'"{table.headers[at]}"' for at in times.columns) for times in (best, other))
    raise LmvError(
        f"{table.name} can be read by its {best.evidence}, or by its {other.evidence}, and the two disagree, as in "
        f"row {table.lines[differing[0]]}. Choose with `time: [{second}]`; or with `time: [{first}]`, and then set "
        "`stamps` and `timezone` to what that column holds."
    )


def _hours_begun(times: Times, rows: list[int], ending: bool | None) -> list[set[int]]:
    """Return the hours of the year in which each row may begin. A date such as 01/02 can be either of two."""
    minutes = [stamp.minutes or 0 for stamp in times.stamps if stamp]
    if ending is None:
        ending = (
            times.ending if times.ending is not None else min(minutes) > 0 and (times.numbered or max(minutes) >= DAY)
        )
    hours_begun = []
    for stamp in (times.stamps[row] or Stamp() for row in rows):
        hour = ((stamp.minutes or 0) - (ending and not times.paired)) // 60
        orders = {(stamp.month, stamp.day), (stamp.day, stamp.month)} if stamp.mark else {(stamp.month, stamp.day)}
        year = stamp.year or 2000
        hours_begun.append(
            {
                24 * (date(year, month, 1).toordinal() - date(year, 1, 1).toordinal() + day - 1) + hour
                for month, day in orders
                if month and day and month <= 12
            }
        )
    return hours_begun
