"""Whether release 0.1.0 may have misread a feeder's series, or passed a bad measurement in silence.

It read plain files rightly: one header on the first line, a time in each row, and a number beside it.
"""

import re
from datetime import datetime

from models.errors import LmvError
from tasks.inputs.catalog.contents import Entry, Source
from tasks.inputs.datasets import reading, series_of, study_hours
from tasks.inputs.series.account import Account
from tasks.inputs.series.period import HOUR
from tasks.inputs.tabular.table import NOT_CHOSEN

PLAIN_TIME = re.compile(r"timestamps in |dates in .*, with (times of day|hours) in `[^`]*`$|none")
PLAIN_ZONE = re.compile(r".*(, the study's|, from `timezone`|the offset of each row)|")
PLAIN_UNIT = re.compile(r"none is stated|.*, from `unit`|([kM]?(Wh?|VArh?)|(\$|€|usd|eur)/[kM]Wh), from the header")


def may_be_misread(entry: Entry, sources: list[Source], period: tuple[datetime, datetime]) -> bool:
    """`period` is the one that was stored."""
    try:
        time = study_hours(entry)
        series = series_of(entry, time)
        for source in sources:
            metered = source.name in entry.settings.load.metered
            found, (laid, _) = reading(source, entry.study, metered), series.fetch(source.name, metered)
            if laid.notes or (found.minutes < 60).any(axis=None) or not all(map(_is_plain, found.accounts)):
                return True
    except (LmvError, OSError):
        return True
    return (time[0], time[-1] + HOUR) != period


def _is_plain(account: Account) -> bool:
    return bool(
        account.header == "row 1"
        and (+account.dropped).keys() <= {"empty", NOT_CHOSEN}
        and PLAIN_TIME.match(account.layout)
        and PLAIN_ZONE.fullmatch(account.zone)
        and PLAIN_UNIT.fullmatch(account.unit)
        and "midnight" not in account.stamps
        and not re.search(r"[a-z](End|Begin|Start|To)", account.layout)  # it did not split such names into words
    )
