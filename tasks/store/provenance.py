"""What a result was made from. It is stored as the result's attributes, beside its figures."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

from pydantic import ConfigDict

from tasks.inputs.catalog.contents import Entry
from tasks.inputs.catalog.paths import relative_name
from tasks.inputs.hashes import Hashes
from tasks.store.cache_keys import stage_files
from tasks.study.figures import Frozen
from tasks.study.stages import up_to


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
    settings: str
    inputs: str  # the SHA-256 of each file, by its path from the catalog
    recipe: str
    fingerprint: str
    zone_rules: str = "[]"  # each time zone that was used, with its first and last year and a hash of its rules
    ext_grids: str = "[]"  # the islands of the network

    @classmethod
    def of(cls, attributes: Mapping[Hashable, Any] | Mapping[str, Any]) -> Self:
        return cls.model_validate(attributes)

    def attributes(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


def named_inputs(entry: Entry, last: str, hashes: Hashes) -> dict[str, str]:
    """Return the hash of each file that is read as far as this stage, by its present path from the catalog."""
    files = sorted({file for stage in up_to(last) for file in stage_files(entry, stage)})
    return {relative_name(file, entry.folder): hashes.of(file) for file in files}
