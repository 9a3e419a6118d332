"""Everything that decides a stage's result. Equal recipes give equal numbers, so one that differs is stale."""

import hashlib
import json
from collections.abc import Iterator
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from models.errors import listing
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.catalog.schema import BUILT_IN
from tasks.inputs.catalog.wires import Project
from tasks.inputs.hashes import Hashes
from tasks.study.stages import STAGES

Recipe = dict[str, Any]

FROM_EARLIER = "it was made from an earlier"


def fingerprint(recipe: Any) -> str:
    return hashlib.sha256(json.dumps(recipe, sort_keys=True).encode()).hexdigest()[:20]


@cache
def installed(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def stage_datasets(entry: Entry, stage: str) -> list[str]:
    """Without a stated period, the hours themselves depend on the prices too."""
    if stage == "ingest" and not entry.study.has_period:
        return sorted(set(entry.settings.period_datasets()))
    used = entry.settings.datasets().items()
    return sorted({name for setting, name in used if setting.split(".")[0] in STAGES[stage].settings})


def stage_files(entry: Entry, stage: str) -> list[Path]:
    files = [file for name in stage_datasets(entry, stage) for file in entry.sources[name].files]
    return files + (list(entry.network_files) if stage == "ingest" else [])


def recipes(entry: Entry, ext_grid: int | None, hashes: Hashes) -> dict[str, Recipe]:
    """By stage. Defaults are left out, so that a setting added by a later release makes nothing stale."""
    settings = entry.settings.model_dump(mode="json", exclude_defaults=True)
    if entry.settings.project is not None:
        settings.pop("unit_costs", None)  # they stand in for a project only
    found: dict[str, Recipe] = {}
    for stage in STAGES.values():
        recipe: Recipe = {"the method": stage.method}
        for key in stage.settings:
            recipe |= _flat(key, settings.get(key))
        for name in stage_datasets(entry, stage.name):
            source = entry.sources[name]
            recipe |= _flat(
                f"datasets.{name}", source.spec.model_dump(mode="json", exclude_defaults=True, exclude={"path"})
            )
            recipe[f"the data of {name}"] = [hashes.of(file) for file in source.files]
        recipe |= _network(entry, ext_grid, hashes, settings) if stage.name == "ingest" else _besides(entry, stage.name)
        recipe |= {f"the result of {need}": fingerprint(found[need]) for need in stage.needs}
        found[stage.name] = recipe
    return found


def _network(entry: Entry, ext_grid: int | None, hashes: Hashes, settings: dict[str, Any]) -> Recipe:
    period = {"year", "start", "end", "timezone"}
    recipe = _flat("study", entry.study.model_dump(mode="json", exclude_defaults=True, include=period))
    built_in = [entry.network, installed(entry.network.split(":")[0])] if entry.network.startswith(BUILT_IN) else []
    if isinstance(settings["network"], dict):
        recipe |= _flat("network", settings["network"] | {"lines": None, "loads": None})
    if entry.settings.reconfiguration:
        recipe["engine"] = entry.settings.engine
    return recipe | {
        "the network": built_in + [hashes.of(file) for file in entry.network_files],
        "the island": ext_grid,
    }


def _besides(entry: Entry, stage: str) -> Recipe:
    """What a stage depends on that its settings, less their defaults, do not show."""
    settings, currency = entry.settings, entry.study.currency
    found: dict[str, Recipe] = {
        "mcc": {
            "project": "empty" if settings.project == Project() else None,
            "study.currency": None if currency == "$" else currency,
        },
        "procure": {"the list of scenarios": list(settings.scenarios)},
        "value": {"the list of resources": list(settings.resources)},
    }
    return {key: value for key, value in found.get(stage, {}).items() if value is not None}


def _flat(key: str, value: Any) -> dict[str, Any]:
    return dict(_leaves(key, value))


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(f"{key}.{name}", item)
    elif value is not None:
        yield key, value


def what_changed(old: Recipe, new: Recipe) -> str:
    changed = [key for key in new | old if old.get(key) != new.get(key)]
    own = [key for key in changed if not key.startswith("the result of")]
    if own:
        return f"{listing(own, 4)} changed"
    return f"{FROM_EARLIER} {listing(key.split()[-1] for key in changed)}"
