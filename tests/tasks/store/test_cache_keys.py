"""Whatever a catalog can say reaches a fingerprint."""

import pytest

from tasks.inputs.catalog.loader import SECTIONS, load_catalog
from tasks.inputs.catalog.schema import Settings, Study
from tasks.inputs.hashes import Hashes
from tasks.store.cache_keys import RESOLVED, cache_keys, fingerprint, stage_files
from tasks.study.stages import NO_STAGE, ORDER, STAGES

NAMED = {key for stage in STAGES.values() for key in stage.settings}
NO_KEYS = {"problems"}  # an entry's bad rows, which count for the first stage
RESOLVED_INTO_SETTINGS = {"study", "datasets", "defaults", "feeders", "feeder_values"}


def test_every_key_of_a_catalog_belongs_to_a_stage():
    keys = {*Settings.model_fields, *RESOLVED, *(f"study.{key}" for key in Study.model_fields)}
    keys |= set(SECTIONS) - RESOLVED_INTO_SETTINGS
    assert keys - NAMED - set(NO_STAGE) == NO_KEYS, (
        "Add each to the first stage that reads it, in tasks/study/stages.py"
    )
    assert NAMED - keys == set()


def test_a_section_of_the_catalog_reaches_the_entries():
    assert set(SECTIONS) - RESOLVED_INTO_SETTINGS <= {*Settings.model_fields, *RESOLVED}


def fingerprints(study):
    entry = load_catalog(study.catalog).entries[0]
    return {stage: fingerprint(cache_key) for stage, cache_key in cache_keys(entry, 0, Hashes()).items()}


@pytest.mark.parametrize(
    ("key", "one", "other", "first"),
    [
        ("scenarios/a", {"nodes": "loads"}, {"nodes": "loads", "limits": {}}, "procure"),
        ("ampacity_a", {"line:0": 1, "0": 2}, {"0": 2, "line:0": 1}, "ingest"),
        (
            "seasons",
            {"a": {"months": [1]}, "b": {"months": [2]}},
            {"b": {"months": [2]}, "a": {"months": [1]}},
            "ingest",
        ),
        ("mcc_hours", "branch", "project", "mcc"),
    ],
)
def test_small_differences_count_from_their_stage_on(study, key, one, other, first):
    study.set(f"feeders/hot/{key}", one)
    before = fingerprints(study)
    study.set(f"feeders/hot/{key}", other)
    changed = [stage for stage, after in fingerprints(study).items() if after != before[stage]]
    assert changed == [*ORDER[ORDER.index(first) : -1], "sensitivity"]


def test_a_setting_that_names_a_file_brings_its_hash(study):
    (study.folder / "table.csv").write_text("1")
    study.set("feeders/hot/load", {"class_column": "table.csv"})
    before = fingerprints(study)
    (study.folder / "table.csv").write_text("2")
    assert fingerprints(study)["ingest"] != before["ingest"]
    assert study.folder / "table.csv" in stage_files(load_catalog(study.catalog).entries[0], "ingest")
