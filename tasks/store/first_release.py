"""Judging results that release 0.1.0 stored. Its recipes left out the order of mappings, and those that were empty.

Each result also carries the settings that it was made with, in full, and those show what its recipe does not.
"""

import json
from typing import Any

from pydantic import BaseModel

from tasks.inputs.catalog.schema import Settings
from tasks.store.provenance import Provenance
from tasks.store.recipes import ORDER_OF, RESULT_OF, Recipe, fingerprint
from tasks.study.stages import STAGES


def first_recipes(recipes: dict[str, Recipe]) -> dict[str, Recipe]:
    """As that release would have written them. A setting that it did not have stays in, and so matches nothing."""
    found: dict[str, Recipe] = {}
    for stage, recipe in recipes.items():
        own = {key: value for key, value in recipe.items() if value != {} and not key.startswith(ORDER_OF)}
        if recipe.get("project") == {}:
            own["project"] = "empty"
        found[stage] = own | {RESULT_OF + need: fingerprint(found[need]) for need in STAGES[stage].needs}
    return found


def unseen_change(settings: Settings, stored: Provenance) -> str:
    """A setting whose order or presence is not what it was, or ""."""
    then = json.loads(stored.settings)
    if settings.project is not None:
        then.pop("unit_costs", None)
    return next((key for key, value in then.items() if not _alike(getattr(settings, key, value), value)), "")


def _alike(now: Any, then: Any) -> bool:
    if isinstance(now, BaseModel):
        return then is not None and (
            not isinstance(then, dict) or all(_alike(getattr(now, key, item), item) for key, item in then.items())
        )
    if isinstance(now, dict):
        return isinstance(then, dict) and list(now) == list(then) and all(map(_alike, now.values(), then.values()))
    return now is not None or not isinstance(then, dict)
