"""The catalog's JSON schema, for editors. It is made from the models that check a catalog.

It takes every catalog that lmv takes. What depends on several keys or on other files is left to `lmv check`.
"""

import json
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema
from pydantic_core import core_schema

from models.solvers.choice import ENGINES
from tasks.inputs.catalog.forecasting import Asset, AssetTable, FeederValues, ForecastTable
from tasks.inputs.catalog.loader import SECTIONS
from tasks.inputs.catalog.schema import Dataset, FeederSettings, Study

SCHEMA_FILE = "data_catalog.schema.json"
SCHEMA_LINE = f"# yaml-language-server: $schema={SCHEMA_FILE}"
DRAFT = "http://json-schema.org/draft-07/schema#"  # the newest that all editors know
DEFINITIONS = "#/definitions/{model}"
PATH, NOTHING = {"type": "string", "description": "The path of a table."}, {"type": "null"}
BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
TABLES_BY_PATH = (("Scenario", "limits"), ("FeederSettings", "bids"), ("FeederSettings", "equipment"))
FILLED_IN_LATER = ("FeederSettings", "Horizon", "Resource")  # from the defaults, or from the name

Schema = dict[str, Any]


class _AsWritten(GenerateJsonSchema):
    """The forms that a user may write, which are more than those that the models hold."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def generate_inner(self, schema: Any) -> JsonSchemaValue:
        """Pydantic leaves a bound under its own name where it follows a validator."""
        return {BOUNDS.get(key, key): value for key, value in super().generate_inner(schema).items()}

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        """An editor inserts the default, which for a block would be all its keys."""
        generated = super().default_schema(schema)
        if not isinstance(generated.get("default"), str | int | float):
            generated.pop("default", None)
        return generated

    def str_schema(self, schema: core_schema.StringSchema) -> JsonSchemaValue:
        return super().str_schema(schema) | ({} if schema.get("strict") else {"type": ["string", "number"]})

    def date_schema(self, schema: core_schema.DateSchema) -> JsonSchemaValue:
        return {"type": "string", "pattern": r"^\d{4}-?\d\d"}

    def datetime_schema(self, schema: core_schema.DatetimeSchema) -> JsonSchemaValue:
        return self.date_schema(core_schema.date_schema())

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> JsonSchemaValue:
        return {"anyOf": super().tagged_union_schema(schema)["oneOf"]}

    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        generated = super().tuple_schema(schema)
        return generated | {"items": generated.pop("prefixItems")} if "prefixItems" in generated else generated

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        """Such a validator takes a short form: one item for a list, or a bare name for an empty block."""
        generated = super().function_before_schema(schema)
        if isinstance(generated.get("items"), dict):
            return {"anyOf": [generated, generated["items"]]}
        if isinstance(generated.get("additionalProperties"), dict):
            return generated | {"additionalProperties": _either(generated["additionalProperties"], NOTHING)}
        return generated


def schema_text() -> str:
    return json.dumps(catalog_schema(), indent=1) + "\n"


def catalog_schema() -> Schema:
    models: list[type[BaseModel]] = [Study, Dataset, FeederSettings, FeederValues, ForecastTable, Asset, AssetTable]
    _, generated = models_json_schema(
        [(model, "validation") for model in models], ref_template=DEFINITIONS, schema_generator=_AsWritten
    )
    definitions = generated["$defs"]
    for definition in definitions.values():
        definition.pop("title", None)
        definition.pop("description", None)
        keys = definition["properties"]
        keys |= {key: _either(keys[key]) for key in keys if "$ref" in keys[key]}  # this draft ignores all beside one
    _as_the_loader_takes(definitions)
    feeder = definitions["FeederSettings"]["properties"]
    sections = {
        "study": _either(_ref("Study"), NOTHING),
        "datasets": {"type": ["object", "null"], "additionalProperties": _ref("Dataset")},
        "defaults": _either(_ref("FeederSettings"), NOTHING),
        "feeders": {"type": "object", "additionalProperties": _either(_ref("FeederSettings"), NOTHING)},
        "feeder_values": _either(_ref("FeederValues"), PATH, NOTHING),
        "forecast": _either(_ref("ForecastTable"), PATH, NOTHING),
    }
    return {
        "$schema": DRAFT,
        "title": "The catalog of an lmv study",
        "type": "object",
        "properties": {name: sections.get(name) or _either(feeder[name], NOTHING) for name in SECTIONS},
        "required": ["feeders"],
        "additionalProperties": False,
        "definitions": definitions,
    }


def schema_warnings(catalog: Path) -> list[str]:
    """Of a schema that another release left beside the catalog."""
    path = catalog.with_name(SCHEMA_FILE)
    if not path.is_file() or path.read_bytes().splitlines() == schema_text().encode().splitlines():
        return []
    return [f"{SCHEMA_FILE} is not this release's, so an editor may mark valid keys. `lmv schema --write` renews it."]


def _as_the_loader_takes(definitions: dict[str, Schema]) -> None:
    for name in FILLED_IN_LATER:
        definitions[name].pop("required", None)
    for name, key in TABLES_BY_PATH:
        keys = definitions[name]["properties"]
        keys[key] = _either(keys[key], PATH)
    for sited in (definitions["Member"], definitions["Bid"]):
        sited["properties"]["bus"] = sited["properties"]["node"]
        sited["required"].remove("node")
    span = definitions["Span"]
    day = span["properties"]["start"]
    definitions["Span"] = _either(span, day, {"type": "array", "items": day})
    feeder = definitions["FeederSettings"]["properties"]
    feeder["network"] = _either(feeder["network"], _ref("Asset"), _ref("AssetTable"))
    feeder["engine"] |= {"type": "string", "enum": list(ENGINES)}


def _ref(model: str) -> Schema:
    return {"$ref": DEFINITIONS.format(model=model)}


def _either(first: Schema, *others: Schema) -> Schema:
    said = {key: first[key] for key in ("description", "default") if key in first}
    rest = {key: value for key, value in first.items() if key not in said}
    return said | {"anyOf": [*(rest["anyOf"] if list(rest) == ["anyOf"] else [rest]), *others]}
