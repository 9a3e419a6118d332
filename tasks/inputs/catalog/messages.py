"""pydantic's findings, as sentences that name the key and the remedy."""

from collections.abc import Iterator
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from models.errors import LmvError, suggestion

Model = TypeVar("Model", bound=BaseModel)

TYPE_LABELS = ("float", "int", "str", "bool", "date", "datetime")  # pydantic's, for the members of a union
CONTAINERS = dict.fromkeys(("model_type", "dict_type"), "a mapping of keys to values") | {"tuple_type": "a list"}
HINTS = {
    "price": "Add `price:` with a dataset, or a number in $/MWh.",
    "network": "Add `network:` with a file, or pandapower:<name>.",
}


def under(section: str, problem: str) -> str:
    """Return a problem with the section put before the dotted key that it begins with."""
    return f"{section}{'.' if section and not problem.startswith(':') else ''}{problem}"


def validated(model: type[Model], values: Any, section: str = "") -> Model:
    """Return the model, or raise an error whose problems each begin with a dotted key in that section."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        by_key: dict[str, list[str]] = {}
        for finding in error.errors():
            key, owner = _locate(model, finding["loc"])
            by_key.setdefault(key, []).append(_sentence(finding, owner))
        raise LmvError(*(under(section, f"{key}: {_joined(texts)}") for key, texts in by_key.items())) from None


def _joined(sentences: list[str]) -> str:
    """A value that fits no member of a union has one finding for each."""
    first, *others = dict.fromkeys(sentences)
    if not others or not all(sentence.startswith("should be") for sentence in sentences):
        return first
    choices = [sentence.removeprefix("should be ").split(", not ")[0] for sentence in (first, *others)]
    return f"should be {', or '.join(choices)}, not {first.split(', not ', 1)[1]}"


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _locate(model: type[BaseModel], location: tuple[int | str, ...]) -> tuple[str, type[BaseModel]]:
    """The dotted key without pydantic's labels for union members, and the section that holds its last part."""
    parts = [str(part) for part in location if "[" not in str(part) and part not in TYPE_LABELS]
    owner = model
    for part in parts[:-1]:
        if field := owner.model_fields.get(part):
            owner = next(_sections(field.annotation), owner)
    return ".".join(parts), owner


def _sentence(finding: Any, owner: type[BaseModel]) -> str:
    key = str(finding["loc"][-1]) if finding["loc"] else ""
    if finding["type"] == "extra_forbidden":
        return f"unknown key. {suggestion(key, owner.model_fields)}"
    if finding["type"] == "missing":
        return f"missing. {HINTS.get(key, 'Add it.')}"
    if finding["type"] == "value_error":
        text = str(finding["ctx"]["error"])
        return text if text.endswith(("?", ".")) else f"{text}."
    stated = finding["msg"].removeprefix("Input ").split(", unable")[0].replace("Tuple", "the list")
    wanted = f"should be {CONTAINERS[finding['type']]}" if finding["type"] in CONTAINERS else stated
    return f"{wanted}, not {repr(finding['input'])[:60]}."
