"""The series of a catalog entry, each parsed once in a process however many feeders use it."""

import hashlib
from collections.abc import Callable
from functools import cache
from threading import Lock

import pandas as pd

from models.errors import LmvError
from tasks.catalog.contents import Entry, Source
from tasks.catalog.schema import Study
from tasks.loads import Values
from tasks.recipes import Hashes
from tasks.series.period import shared_hours, stated_hours, values_at
from tasks.series.reader import read_series

KEPT = 32

_parsed: dict[bytes, pd.Series] = {}
_lock = Lock()


def series(source: Source, study: Study) -> pd.Series:
    hashes = Hashes()
    key = hashlib.sha256(repr((source, study, [hashes.of(file) for file in source.files])).encode()).digest()
    with _lock:
        found = _parsed.pop(key) if key in _parsed else read_series(source, study)
        _parsed[key] = found
        if len(_parsed) > KEPT:
            del _parsed[next(iter(_parsed))]
        return found


def study_hours(entry: Entry) -> pd.DatetimeIndex:
    hours = stated_hours(entry.study)
    if hours is None:
        return shared_hours({name: series(source, entry.study) for name, source in entry.sources.items()})
    if hours.empty:
        raise LmvError("study: the period holds no hour. Correct `start` and `end`.")
    return hours


def entry_values(entry: Entry, time: pd.DatetimeIndex) -> Values:
    lookup: Callable = cache(lambda name: values_at(name, series(entry.sources[name], entry.study), time))
    return lookup
