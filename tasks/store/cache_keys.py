"""Everything that decides a stage's result. Equal cache keys give equal numbers, so one that differs is stale.

Nothing has to be listed to be counted. A setting, a key of `study` or a field of `Entry` that no stage names belongs
to `ingest`, on which all rests, and a text in any of them that is the path of a file brings that file's hash with it.
"""

import glob
import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from itertools import chain
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from models.errors import LmvError, listing
from tasks.inputs.catalog.contents import Entry, Source
from tasks.inputs.catalog.paths import matching_files, on_disk
from tasks.inputs.catalog.schema import BUILT_IN
from tasks.inputs.hashes import Hashes
from tasks.study.stages import NO_STAGE, STAGES, owners, stages_of

CacheKey = dict[str, Any]

FROM_EARLIER = "it was made from an earlier"
METHOD, ORDER_OF, RESULT_OF = "the method", "the order of ", "the result of "
LISTED = ("scenarios", "resources")  # their names and order are in the cache key even at their defaults
READ_ABOVE = ("name", "network", "settings", "study", "sources", "folder", "islands")  # of an entry's fields
RESOLVED = tuple(part.name for part in fields(Entry) if part.name not in READ_ABOVE)

_canonical = json.JSONEncoder(sort_keys=True).encode


def fingerprint(cache_key: Any) -> str:
    return hashlib.sha256(_canonical(cache_key).encode()).hexdigest()[:20]


@cache
def installed(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


@dataclass
class StageInputs:
    """The settings, datasets and files that one stage of an entry is given, apart from its network."""

    settings: CacheKey = field(default_factory=dict)
    sources: list[Source] = field(default_factory=list)
    named: dict[str, list[Path]] = field(default_factory=dict)  # the files that a setting names, by that setting


def stage_inputs(entry: Entry) -> dict[str, StageInputs]:
    """Return the inputs of each stage that the entry has.

    They are cached on the entry, so they say what the folder held when the catalog was read.
    """
    if "stage_inputs" not in vars(entry):
        inputs = _all_inputs(entry)
        vars(entry)["stage_inputs"] = {stage: inputs[stage] for stage in stages_of(entry.settings)}
    return vars(entry)["stage_inputs"]


def _all_inputs(entry: Entry) -> dict[str, StageInputs]:
    settings, inputs = entry.settings, defaultdict[str, StageInputs](StageInputs)
    for key, value, plain in _given(entry):
        leaves = dict(_leaves(key, plain))
        named = {name: [file for text in _texts(leaves[name]) for file in _files_named(text, entry)] for name in leaves}
        for stage in owners(key):
            inputs[stage].settings |= leaves | dict(_orders(key, value))
            inputs[stage].named |= {name: files for name, files in named.items() if files}
    for key in LISTED:
        for stage in owners(key):
            inputs[stage].settings.pop(ORDER_OF + key, None)
            inputs[stage].settings[f"the list of {key}"] = list(getattr(settings, key))
    if settings.reconfiguration:
        inputs["ingest"].settings["engine"] = settings.engine
    if settings.offers_transfers:  # `ingest` then lists the ties
        inputs["ingest"].settings["offers transfers"] = True
    if any(row.case for row in settings.forecast):  # the study's own year is that case's
        inputs["ingest"].settings["the main case"] = next(iter(settings.cases))
    if settings.has_horizon:
        inflation = settings.finance.inflation if settings.finance else 0.0
        inputs["value"].settings["the rates of levelizing"] = [settings.discount_rate, inflation]
    for name, stage in sorted(_datasets_by_stage(entry)):
        inputs[stage].sources.append(entry.sources[name])
    return inputs


def _datasets_by_stage(entry: Entry) -> set[tuple[str, str]]:
    """Pair each dataset with each stage that reads it. With no stated period, the hours depend on the prices too."""
    used = entry.settings.datasets()
    for_ingest = entry.sources.keys() - used.values()
    for_ingest |= set(() if entry.study.has_period else entry.settings.period_datasets())
    pairs = {(name, stage) for setting, name in used.items() for stage in owners(setting.partition(".")[0])}
    return pairs | {(name, "ingest") for name in for_ingest}


def _given(entry: Entry) -> Iterator[tuple[str, Any, Any]]:
    """Yield each key with its value and its JSON. Defaults are left out, so a new setting makes nothing stale."""
    unused = {"network", "unit_costs"} if entry.settings.project is not None else {"network"}
    for prefix, section, left_out in (("", entry.settings, unused), ("study.", entry.study, set())):
        for key, plain in section.model_dump(mode="json", exclude_defaults=True, exclude=left_out).items():
            if prefix + key not in NO_STAGE:
                yield prefix + key, getattr(section, key), plain
    for key in RESOLVED:
        if value := getattr(entry, key):
            yield key, value, to_jsonable_python(value)


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _leaves(f"{key}.{name}", item)
    else:
        yield key, value


def _orders(key: str, value: Any) -> Iterator[tuple[str, list[str]]]:
    """Yield the order of every mapping, as it numbers the seasons, and the later of two names for a thing wins."""
    if isinstance(value, dict) and len(value) > 1:
        yield ORDER_OF + key, list(map(str, value))
    inside = vars(value) if isinstance(value, BaseModel) else dict(enumerate(value)) if type(value) is tuple else value
    for name, item in inside.items() if isinstance(inside, dict) else ():
        if isinstance(item, BaseModel | dict | tuple) and item:
            yield from _orders(f"{key}.{name}", item)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _files_named(text: str, entry: Entry) -> tuple[Path, ...]:
    try:
        path = os.path.join(entry.folder, on_disk(text))  # noqa: PTH118
    except LmvError:  # a web address, in a setting that is free text
        return ()
    if text in entry.sources or not (os.path.isfile(path) or ("." in text and glob.has_magic(text))):  # noqa: PTH113
        return ()
    return tuple(filter(os.path.isfile, matching_files(entry.folder, text)))


def _dataset(source: Source, hashes: Hashes) -> CacheKey:
    if (key := ("dataset", source.name)) not in hashes.shared:
        spec = source.spec.model_dump(mode="json", exclude_defaults=True, exclude={"path"})
        hashes.shared[key] = dict(_leaves(f"datasets.{source.name}", spec) if spec else ()) | {
            f"the data of {source.name}": list(map(hashes.of, source.files))
        }
    return hashes.shared[key]


def stage_files(entry: Entry, stage: str) -> list[Path]:
    """Return the files that a stage reads. There are none if the entry does not have that stage."""
    if not (inputs := stage_inputs(entry).get(stage)):
        return []
    network = entry.network_files if stage == "ingest" else ()
    return list(chain(*(source.files for source in inputs.sources), *inputs.named.values(), network))


def cache_keys(entry: Entry, ext_grid: int | None, hashes: Hashes) -> dict[str, CacheKey]:
    """Return the cache key of each stage. `hashes` serves one catalog, as it was read once."""
    keys: dict[str, CacheKey] = {}
    for stage, inputs in stage_inputs(entry).items():
        cache_key = {METHOD: STAGES[stage].method} | inputs.settings
        for source in inputs.sources:
            cache_key |= _dataset(source, hashes)
        cache_key |= {f"the file of {key}": list(map(hashes.of, files)) for key, files in inputs.named.items()}
        if stage == "ingest":
            cache_key |= _network(entry, hashes) | {"the island": ext_grid}
        needs = (need for need in STAGES[stage].needs if need in keys)
        keys[stage] = cache_key | {RESULT_OF + need: fingerprint(keys[need]) for need in needs}
    return keys


def _network(entry: Entry, hashes: Hashes) -> CacheKey:
    spec, cache_key = entry.settings.network, {}
    built_in = [entry.network, installed(entry.network.split(":")[0])] if entry.network.startswith(BUILT_IN) else []
    if isinstance(spec, BaseModel):
        plain = spec.model_dump(mode="json", exclude_defaults=True, exclude={"lines", "loads"})
        cache_key = dict(_leaves("network", plain)) | dict(_orders("network", spec))
    return cache_key | {"the network": built_in + list(map(hashes.of, entry.network_files))}


def _changed_keys(old: CacheKey, new: CacheKey) -> list[str]:
    """Return the keys that differ, less those that repeat another: an order of other names, or a listed name."""

    def repeats(key: str) -> bool:
        if key.startswith(ORDER_OF):
            return set(old.get(key, ())) != set(new.get(key, ()))
        return key.rpartition(".")[0] in LISTED and old.get(key, {}) == new.get(key, {})

    changed = [key for key in new | old if old.get(key, ...) != new.get(key, ...)]
    return [key for key in changed if not repeats(key)] or changed


def what_changed(old: CacheKey, new: CacheKey) -> str:
    if old.get(METHOD) != new[METHOD]:
        return "an earlier release made it, by another method"
    changed = _changed_keys(old, new)
    direct = [key for key in changed if not key.startswith(RESULT_OF)]
    if direct or not changed:
        return f"{listing(direct, 4) or 'the cache key'} changed"
    return f"{FROM_EARLIER} {listing(key.split()[-1] for key in changed)}"
