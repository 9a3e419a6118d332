"""The rules of time zones are an input that comes with the machine, and governments change them."""

import json
from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo

from tasks.store.cache_keys import fingerprint

STEP_S = 4 * 86400  # no clock has been moved and moved back within this


@cache
def rules(zone: str, first_year: int, last_year: int) -> str:
    """Return a hash of when the clock moves in these years, and to what, however the rules are stored."""
    try:
        clock = ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        return "unknown"

    def offset(second: int) -> str:
        return str(datetime.fromtimestamp(second, UTC).astimezone(clock).utcoffset())

    start, end = (int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) for year in (first_year, last_year + 1))
    moves = [(start, offset(start))]
    for before in range(start, end, STEP_S):
        after = min(before + STEP_S, end)
        if offset(after) != moves[-1][1]:
            while after - before > 1:
                middle = (before + after) // 2
                before, after = (middle, after) if offset(middle) == moves[-1][1] else (before, middle)
            moves.append((after, offset(after)))
    return fingerprint(moves)


@cache
def changed_zone(stored: str) -> str:
    """Return a zone of a result's `zone_rules` that has other rules now, or ""."""
    return next((zone for zone, first, last, then in json.loads(stored) if rules(zone, first, last) != then), "")
