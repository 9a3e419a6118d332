"""What a result was made from. It is stored as the result's attributes, beside its figures."""

import json
from bisect import bisect_left
from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo

from pydantic import ConfigDict

from tasks.inputs.catalog.contents import Entry
from tasks.inputs.catalog.paths import relative_name
from tasks.inputs.hashes import Hashes
from tasks.store.cache_keys import fingerprint, stage_files
from tasks.study.figures import Frozen
from tasks.study.stages import up_to

STEP_S = 4 * 86400  # no clock has been moved and moved back within this


class Provenance(Frozen):
    """The provenance covers the stage and those before it, and no more, so that it stays true while they are fresh.

    What has a structure is held as JSON text, which every format that a store is exported to can carry.
    """

    model_config = ConfigDict(extra="ignore")

    format_version: int
    lmv_version: str
    feeder: str
    created: str
    engine: str
    timezone: str
    settings: str = ""  # a pack has them with each cube, and not in its records
    inputs: str  # the SHA-256 of each file, by its path from the catalog
    recipe: str  # the cache key
    fingerprint: str  # its hash
    zone_rules: str = "[]"  # each time zone that was used, with its first and last year and a hash of its rules
    ext_grids: str = "[]"  # the islands of the network


def named_inputs(entry: Entry, last: str, hashes: Hashes) -> dict[str, str]:
    """Return the hash of each file that is read as far as this stage, by its present path from the catalog."""
    files = sorted({file for stage in up_to(last) for file in stage_files(entry, stage)})
    return {relative_name(file, entry.folder): hashes.of(file) for file in files}


@cache
def zone_rules(zone: str, first_year: int, last_year: int) -> str:
    """Return a hash of when the clock moves in these years, and to what.

    The rules of time zones are an input that comes with the machine, and governments change them.
    """
    try:
        clock = ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        return "unknown"

    def offset(second: int) -> str:
        return str(datetime.fromtimestamp(second, UTC).astimezone(clock).utcoffset())

    start, end = (int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) for year in (first_year, last_year + 1))
    moves = [(start, offset(start))]
    for before in range(start, end, STEP_S):
        seconds = range(before, min(before + STEP_S, end) + 1)
        if offset(seconds[-1]) != moves[-1][1]:
            moved = seconds[bisect_left(seconds, True, key=lambda second: offset(second) != moves[-1][1])]
            moves.append((moved, offset(moved)))
    return fingerprint(moves)


@cache
def changed_zone(stored: str) -> str:
    """Return a zone of a result's `zone_rules` that has other rules now, or ""."""
    return next((zone for zone, first, last, then in json.loads(stored) if zone_rules(zone, first, last) != then), "")
