"""The kinds of value that a catalog holds, and how a key is declared."""

import re
from datetime import date, datetime
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Strict, Tag

from tasks.inputs.series.units import parse_unit


def setting(meaning: str, default: Any = ...) -> Any:
    """Declare a key with the description that an editor shows for it. With no default, the key is required."""
    return Field(default, description=meaning)


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"`{name}` is not a time zone. Use a name such as America/Chicago or UTC") from None
    return name


def _not_text(value: Any) -> Any:
    if isinstance(value, str | bool):
        raise ValueError("must be a bus index or a name")
    return value


def _known_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise ValueError(f"`{name}` is not a text encoding. Use one such as utf-8, cp1252 or shift_jis") from None
    return name


def _known_unit(name: str) -> str:
    if not parse_unit(name).kind:
        raise ValueError(f"`{name}` is not a unit. Use one such as kW, MW, kVAr, kWh, $/MWh or ct/kWh")
    return name


def _moment(value: Any) -> Any:
    """Keep a day apart from its midnight: as `end` they mean different things."""
    if isinstance(value, str):
        return date.fromisoformat(value) if len(value) <= 10 else datetime.fromisoformat(value)
    return value


def _number_or_name(value: Any) -> Any:
    """YAML takes 1e3 for text."""
    numeric = isinstance(value, str) and re.fullmatch(r"[-+]?(\d+\.\d+|\d+(\.\d*)?e[-+]?\d+)", value, re.IGNORECASE)
    return float(value) if numeric else _not_a_flag(value)


def written_as(forms: Any) -> BeforeValidator:
    """Tell editors the forms that a key may have in the file, such as a path in place of a table's rows."""
    return BeforeValidator(lambda value: value, json_schema_input_type=forms)


def or_bare(block: Any) -> BeforeValidator:
    """Let a name with nothing after it stand for this block with its defaults."""
    return BeforeValidator(lambda value: {} if value is None else value, json_schema_input_type=block | None)


Number = Annotated[float, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
PerUnit = Annotated[Number, Field(ge=0.5, le=1.5)]
PowerFactor = Annotated[Number, Field(gt=0, le=1)]
Year = Annotated[int, Field(ge=1902, le=2199)]
Bus = Annotated[Annotated[int, BeforeValidator(_not_text)] | str, Field(union_mode="left_to_right")]
Names = Annotated[tuple[str, ...], BeforeValidator(lambda value: (value,) if isinstance(value, str) else value)]
Zone = Annotated[str, AfterValidator(_known_zone)]
Encoding = Annotated[str, AfterValidator(_known_encoding)]
UnitName = Annotated[str, AfterValidator(_known_unit)]
Price = Annotated[Annotated[float, Strict()] | Annotated[str, Strict()], BeforeValidator(_number_or_name)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1)]
Rate = Annotated[Number, Field(ge=0, lt=1)]
Moment = Annotated[Annotated[datetime, Strict()] | Annotated[date, Strict()], BeforeValidator(_moment)]

# A key that takes a single value or a block is checked only as the one that it is given, so its error is that one's.
SINGLE, BLOCK = Tag("[single]"), Tag("[block]")
BY_SHAPE = Discriminator(lambda value: "[block]" if isinstance(value, dict | BaseModel) else "[single]")


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )
