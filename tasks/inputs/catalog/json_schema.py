"""The catalog's JSON schema, for editors. It is made from the models that check a catalog.

It takes every catalog that lmv takes. What depends on several keys or on other files is left to `lmv check`.
"""

import json
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from tasks.inputs.catalog.fields import Section, setting
from tasks.inputs.catalog.forecasting import FeederValues, ForecastTable
from tasks.inputs.catalog.schema import Bids, Dataset, FeederSettings, Resource, Study

SCHEMA_FILE = "data_catalog.schema.json"
SCHEMA_LINE = f"# yaml-language-server: $schema={SCHEMA_FILE}"
BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}


class CatalogFile(Section):
    study: Study | None = setting("The period, the clock and the output.", None)
    datasets: dict[str, Dataset] | None = setting("Hourly series, by name.", None)
    defaults: FeederSettings | None = setting("Settings for every feeder.", None)
    feeders: dict[str, FeederSettings | None] = setting("The feeders, by name.")
    resources: dict[str, Resource | None] | None = setting("Real DERs for every feeder, by name.", None)
    feeder_values: FeederValues | str | None = setting("A table of settings by feeder.", None)
    bids: Bids | None = setting("A table of bids.", None)
    forecast: ForecastTable | str | None = setting("A table of peaks or growth by feeder and year.", None)


class _AsWritten(GenerateJsonSchema):
    """The forms that a user may write, which are more than those that the models hold."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def generate_inner(self, schema: Any) -> JsonSchemaValue:
        """Pydantic leaves a bound under its own name where it follows a validator."""
        return {BOUNDS.get(key, key): value for key, value in super().generate_inner(schema).items()}

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        """An editor inserts the default, which for a block would be all its keys."""
        is_single = isinstance(schema.get("default"), str | int | float)
        return super().default_schema(schema) if is_single else self.generate_inner(schema["schema"])

    def str_schema(self, schema: core_schema.StringSchema) -> JsonSchemaValue:
        return super().str_schema(schema) | ({} if schema.get("strict") else {"type": ["string", "number"]})

    def date_schema(self, schema: core_schema.DateSchema) -> JsonSchemaValue:
        return {"type": "string", "pattern": r"^\d{4}-?\d\d"}

    datetime_schema = date_schema  # type: ignore[assignment]

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> JsonSchemaValue:
        return {"anyOf": super().tagged_union_schema(schema)["oneOf"]}

    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        generated = super().tuple_schema(schema)
        return generated | {"items": generated.pop("prefixItems")} if "prefixItems" in generated else generated

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        """Such a validator takes one item for a list."""
        generated = super().function_before_schema(schema)
        return {"anyOf": [generated, generated["items"]]} if isinstance(generated.get("items"), dict) else generated


def schema_text() -> str:
    return json.dumps(catalog_schema(), indent=1) + "\n"


def catalog_schema() -> JsonSchemaValue:
    """Return it in draft 7, the newest that all editors know."""
    schema = CatalogFile.model_json_schema(ref_template="#/definitions/{model}", schema_generator=_AsWritten)
    blocks = schema["definitions"] = schema.pop("$defs")
    for block in blocks.values():
        block.pop("description", None)  # it is a docstring, for programmers
    del blocks["FeederSettings"]["required"], blocks["Resource"]["required"]  # the defaults or the name may give them
    for sited in (blocks["Member"], blocks["Bid"]):
        sited["properties"]["bus"] = sited["properties"]["node"]
        sited["required"].remove("node")
    day = blocks["Span"]["properties"]["start"]
    blocks["Span"] = {"anyOf": [blocks["Span"], day, {"type": "array", "items": day}]}
    return {"$schema": "http://json-schema.org/draft-07/schema#"} | schema | {"title": "The catalog of an lmv study"}


def schema_warnings(catalog: Path) -> list[str]:
    """Of a schema that another release left beside the catalog."""
    path = catalog.with_name(SCHEMA_FILE)
    if not path.is_file() or path.read_bytes().splitlines() == schema_text().encode().splitlines():
        return []
    return [f"{SCHEMA_FILE} is not this release's, so an editor may mark valid keys. `lmv schema --write` renews it."]
