"""The schema that editors use, held against the catalogs that lmv takes and those that it refuses."""

import json
from typing import get_args

import pytest
import yaml
from jsonschema import Draft7Validator

from tasks.commands.demo import write_demo
from tasks.inputs.catalog import json_schema
from tasks.inputs.catalog.loader import SECTIONS, read_catalog
from tasks.inputs.catalog.schema import FeederSettings
from tests.support.manual import PAGES, blocks
from tests.support.studies import ROOT

SCHEMA = json_schema.catalog_schema()
BASE = "datasets: {a: {path: a.csv}}\ndefaults: {price: 40, load: {shape: a}}\nfeeders: {f: {network: f.json}}"
FILLED_IN_BY_READERS = {"row", "asset", "assets", "feeder", "parent", "shape", "metered", "modelled", "in_table"}
FILLED_IN_BY_READERS |= {"by_season", "unread", "bank_peak_mw", "growth"}


def faults(document):
    """An editor takes dates and keys for text."""
    as_json = json.loads(json.dumps(document, default=str))
    return [error.message for error in Draft7Validator(SCHEMA).iter_errors(as_json)]


def test_it_is_a_schema_with_every_key_and_its_meaning():
    Draft7Validator.check_schema(SCHEMA)
    assert tuple(SCHEMA["properties"]) == SECTIONS
    keys = SCHEMA["definitions"]["FeederSettings"]["properties"]
    assert set(keys) == set(FeederSettings.model_fields)
    assert keys["lmv_hours"]["enum"] == list(get_args(FeederSettings.model_fields["lmv_hours"].annotation))
    assert "$/MWh" in keys["price"]["description"]
    assert "losses" in SCHEMA["definitions"]["Load"]["properties"]["peak_mw"]["description"]
    blocks = {name: block.get("properties", {}) for name, block in SCHEMA["definitions"].items()}
    undescribed = {key for keys in blocks.values() for key in keys if "description" not in keys[key]}
    assert undescribed <= FILLED_IN_BY_READERS


def test_it_takes_every_catalog_of_the_manual_and_the_tests():
    texts = [text for page in PAGES for kind, _, text in blocks(page) if kind == "yaml"]
    texts += [path.read_text() for path in (ROOT / "data_catalog.yaml", *(ROOT / "tests").rglob("data_catalog.yaml"))]
    documents = [one for one in map(yaml.safe_load, texts) if isinstance(one, dict)]
    catalogs = [{"feeders": {}} | one for one in documents if one.keys() & {"feeders", "datasets", "defaults", "study"}]
    assert len(catalogs) > 5
    assert [fault for one in catalogs for fault in faults(one)] == []


@pytest.mark.parametrize(
    ("change", "valid"),
    [
        ("feeders: {f: {network: f.json, scenarios: {any: null}, load: {metered_kw: a}}}", True),
        ("feeders: {f: {network: {rating_mw: 11.7}}}", True),
        ("resources: {battery: null, b: {kind: battery, hours: [2, 12]}}", True),
        ("datasets: {a: {path: a.csv, column: 7, exclude: [2024-05-08, [2024-06-01, 2024-06-03]]}}", True),
        ("datasets: {a: {path: a.csv, exclude: 2024-05-08 to 2024-05-11}}", True),
        ("study: {start: 2021-07-01, end: 2021-07-02 13:00}", True),
        ("feeder: {}", False),
        ("feeders: {f: {network: f.json, anualization: 0.1}}", False),
        ("feeders: {f: {network: f.json, annualization: 15}}", False),
        ("feeders: {f: {network: f.json, engine: cplex}}", False),
        ("feeders: {f: {network: f.json, voltage_pu: [95, 105]}}", False),
        ("feeders: {f: {network: f.json, project: {cost: -1}}}", False),
        ("feeders: {f: {network: {lines: a.csv, loads: b.csv}}}", False),
        ("datasets: {a: {column: x}}", False),
        ("resources: {b: {kind: batery}}", False),
    ],
)
def test_it_agrees_with_the_loader(tmp_path, change, valid):
    document = yaml.safe_load(BASE) | yaml.safe_load(change)
    (tmp_path / "data_catalog.yaml").write_text(yaml.safe_dump(document))
    assert (not faults(document), not read_catalog(tmp_path).problems) == (valid, valid)


def test_a_study_gets_the_schema_and_is_told_when_it_is_old(tmp_path):
    write_demo(tmp_path)
    catalog, saved = tmp_path / "data_catalog.yaml", tmp_path / json_schema.SCHEMA_FILE
    assert catalog.read_text().count(f"$schema={saved.name}") == 1
    assert (json.loads(saved.read_text()), json_schema.schema_warnings(catalog)) == (SCHEMA, [])
    saved.write_text("{}")
    assert "lmv schema --write" in json_schema.schema_warnings(catalog)[0]
