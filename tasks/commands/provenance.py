"""Writing down what a draft was made from."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo

import pandas as pd

from models.errors import LmvError
from tasks.commands.jobs import Job
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.catalog.schema import FeederSettings
from tasks.inputs.datasets import reading
from tasks.inputs.hashes import Hashes, refuse_changed
from tasks.store.cache_keys import fingerprint, installed, stage_files, stage_inputs
from tasks.store.provenance import Provenance, named_inputs, zone_rules
from tasks.store.records import Record, read_record
from tasks.study.stages import FORMAT_VERSION, STAGES, owners, up_to


def provenance(
    job: Job, stage: str, time: pd.DatetimeIndex, ext_grids: Sequence[int] = (), drafted: Mapping[str, Record] = {}
) -> Record:
    """Return a new result's provenance. `drafted` holds the records of earlier stages that are not published yet."""
    entry = job.entry
    refuse_changed(stage_files(entry, stage), job.hashes)
    zones = {(*span, zone_rules(*span)) for span in _zones(entry, stage, time)}
    for need in job.cache_keys.keys() & STAGES[stage].needs:
        if earlier := drafted.get(need) or read_record(job.result(need)):
            zones |= set(map(tuple, json.loads(earlier["zone_rules"])))
    return Provenance(
        format_version=FORMAT_VERSION,
        lmv_version=installed("lmv") or "",
        feeder=job.feeder,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        engine=entry.settings.engine,
        timezone=entry.study.timezone,
        settings=entry.settings.model_dump_json(include=_read_by(frozenset(job.cache_keys.keys() & up_to(stage)))),
        inputs=json.dumps(named_inputs(entry, stage, Hashes(planned=job.hashes))),
        recipe=json.dumps(job.cache_keys[stage]),
        fingerprint=fingerprint(job.cache_keys[stage]),
        zone_rules=json.dumps(sorted(zones)),
        ext_grids=json.dumps(list(ext_grids)),
    ).model_dump()


@cache
def _read_by(stages: frozenset[str]) -> set[str]:
    return {key for key in FeederSettings.model_fields if stages.intersection(owners(key))}


def _zones(entry: Entry, stage: str, time: pd.DatetimeIndex) -> Iterator[tuple[str, int, int]]:
    """Yield the study's zone and each that a dataset or its file states, with the years in which it was used."""
    zones, years = {entry.study.timezone}, {time[0].year, time[-1].year}
    for source in stage_inputs(entry)[stage].sources:
        zones.add(source.spec.timezone or entry.study.timezone)
        with suppress(LmvError):  # then the stage did without it
            read = reading(source, entry.study, source.name in entry.settings.load.metered)
            zones |= {read.zone.key} if isinstance(read.zone, ZoneInfo) else set()
            years |= {read.values.index[0].year, read.values.index[-1].year}
    return ((zone, min(years), max(years)) for zone in zones - {"UTC"})
