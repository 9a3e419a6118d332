"""The series of a catalog entry, each parsed once in a process however many feeders use it."""

from collections.abc import Callable, Iterable, Mapping
from threading import Lock
from weakref import WeakKeyDictionary

import pandas as pd

from models.errors import LmvError
from tasks.inputs.catalog.contents import Entry, Source
from tasks.inputs.catalog.schema import Settings, Study
from tasks.inputs.hashes import Hashes
from tasks.inputs.series.alignment import Aligned, Alignment, whole_record
from tasks.inputs.series.period import shared_hours, stand_in_year, stated_hours
from tasks.inputs.series.provider import Provider
from tasks.inputs.series.quality.faults import Use
from tasks.inputs.series.reader import Reading, read_dataset
from tasks.inputs.series.units import Unit

KEPT = 32

# Gives the whole of a dataset, by hour beginning in UTC, with its unit. It may have gaps.
Records = Callable[[str], tuple[pd.Series, Unit]]

_parsed: dict[str, Reading] = {}
_aligned: WeakKeyDictionary[Reading, tuple[object, Aligned]] = WeakKeyDictionary()  # the last, as feeders share it
_lock = Lock()


def reading(source: Source, study: Study, every_column: bool = False) -> Reading:
    hashes, every_column = Hashes(), every_column or source.spec.meter_column is not None
    key = repr((source, study, every_column, [hashes.of(file) for file in source.files]))
    with _lock:
        try:
            parsed = _parsed.pop(key) if key in _parsed else read_dataset(source, study, every_column)
        except LmvError as error:
            raise LmvError(*(f"datasets.{source.name}: {problem}" for problem in error.problems)) from None
        _parsed[key] = parsed
        if len(_parsed) > KEPT:
            del _parsed[next(iter(_parsed))]
        return parsed


def hours_of(study: Study, sources: dict[str, Source], metered: tuple[str, ...]) -> pd.DatetimeIndex:
    """Return the stated period; else the hours that the dated series share; else the year that the others stand for."""
    if (hours := stated_hours(study)) is not None:
        return hours
    readings = {name: reading(source, study, name in metered) for name, source in sources.items()}
    dated = [name for name, parsed in readings.items() if not (parsed.typical or sources[name].spec.from_year)]
    if dated:
        return shared_hours({name: readings[name].hours for name in dated})
    years = [source.spec.from_year for source in sources.values() if isinstance(source.spec.from_year, int)]
    years += [parsed.values.index[len(parsed.values) // 2].year for parsed in readings.values() if parsed.typical]
    return stand_in_year(max(years, default=None), next((parsed.zone for parsed in readings.values()), None), study)


def study_hours(entry: Entry) -> pd.DatetimeIndex:
    sources = {name: entry.sources[name] for name in entry.settings.period_datasets()}
    return hours_of(entry.study, sources, entry.settings.load.metered)


def uses_of(settings: Iterable[Settings]) -> dict[str, Use]:
    """Return what each dataset is used for. One that is any feeder's load is checked as a load."""
    named = [(name, Use.of_setting(key)) for feeder in settings for key, name in feeder.datasets().items()]
    return dict(sorted(named, key=lambda item: item[1] is Use.LOAD))


def provider(
    study: Study, sources: dict[str, Source], time: pd.DatetimeIndex, uses: Mapping[str, Use] | None = None
) -> Provider:
    def fetch(name: str, every_column: bool) -> tuple[Aligned, dict[str, Unit]]:
        parsed = reading(sources[name], study, every_column)
        use = (uses or {}).get(name, parsed.likely_use)
        key = (time[0], time[-1], len(time), use)
        last, aligned = _aligned.get(parsed, (None, None))
        if aligned is None or last != key:
            aligned = Alignment(name, parsed, sources[name].spec, study, time).aligned(use)
            _aligned[parsed] = key, aligned
        return aligned, parsed.units

    return Provider(study, time, fetch)


def series_of(entry: Entry, time: pd.DatetimeIndex) -> Provider:
    return provider(entry.study, entry.sources, time, uses_of([entry.settings]))


def entry_records(entry: Entry) -> Records:
    def whole(name: str) -> tuple[pd.Series, Unit]:
        parsed = reading(source := entry.sources[name], entry.study)
        if parsed.typical:
            raise LmvError(f"load.weather: `{name}` is a typical year, with no dates. Give a measured record.")
        use = uses_of([entry.settings])[name]
        return whole_record(parsed, source.spec, entry.study, use), next(iter(parsed.units.values()), Unit())

    return whole
