"""Reading YAML so that nothing a user wrote is dropped or changed."""

import re
from pathlib import Path
from typing import Any

import yaml

from models.errors import LmvError
from tasks.inputs import limits
from tasks.inputs.tabular.text import decode

MERGE, TEXT = "tag:yaml.org,2002:merge", "tag:yaml.org,2002:str"
NAMING = ("bus", "node", "nodes", "branch", "feeder", "parent", "name", "where")  # keys whose values are names


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in NAMING:
                _keep_leading_zeros(value)
            if isinstance(key, yaml.ScalarNode) and key.tag != MERGE:
                key.tag = TEXT  # a feeder may be called 0101 or NO
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"`{key.value}` appears twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _keep_leading_zeros(node: yaml.Node) -> None:
    """YAML takes the name 0042 for the octal number 34."""
    if isinstance(node, yaml.ScalarNode):
        node.tag = TEXT if re.fullmatch(r"0\d+", node.value) else node.tag
    else:
        for item in node.value:
            _keep_leading_zeros(item[1] if isinstance(item, tuple) else item)


def _refuse_excess(name: str, text: str) -> None:
    """Measured on the stream of events, before anything is built: aliases can make a small file enormous."""
    sizes: dict[str | None, tuple[int, int]] = {}  # the values and the depth under each anchor
    stack: list[list[Any]] = [[None, 0, 0]]
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append([event.anchor, 1, 0])
            sizes.pop(event.anchor, None)
        elif isinstance(event, yaml.CollectionEndEvent | yaml.AliasEvent | yaml.ScalarEvent):
            if isinstance(event, yaml.CollectionEndEvent):
                anchor, count, depth = stack.pop()
                sizes[anchor] = size = (count, depth + 1)
            elif isinstance(event, yaml.AliasEvent):
                within_itself = any(event.anchor == level[0] for level in stack)
                size = (1, limits.CATALOG_DEPTH + 1) if within_itself else sizes.get(event.anchor, (1, 0))
            else:
                size = (1, 0)
            stack[-1][1:] = stack[-1][1] + size[0], max(stack[-1][2], size[1])
        if len(stack) + stack[-1][2] > limits.CATALOG_DEPTH or stack[-1][1] > limits.CATALOG_VALUES:
            raise LmvError(
                f"{name} nests more than {limits.CATALOG_DEPTH} deep, or its aliases make more than "
                f"{limits.CATALOG_VALUES:,} values. Put shared settings under `defaults`."
            )


def read_document(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise LmvError(f"There is no catalog at {path}. Pass one with -c, or start a study with `lmv init DIR`.")
    try:
        if path.stat().st_size > limits.CATALOG_BYTES:
            raise LmvError(
                f"{path.name} is over {limits.CATALOG_BYTES / 1e6:g} MB. Use a glob and feeder_values for many feeders."
            )
        text = decode(path.read_bytes(), path.name)
        _refuse_excess(path.name, text)
        document = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise LmvError(f"{path.name}{line}: {error.problem}. Correct the YAML there.") from None
    except yaml.YAMLError:
        raise LmvError(f"{path.name} holds a character that YAML forbids. Save it as plain text.") from None
    except ValueError as error:
        raise LmvError(f"{path.name} holds a date that does not exist ({error}). Correct it.") from None
    if not isinstance(document, dict):
        raise LmvError(f"{path.name} holds no settings. `lmv init DIR` writes a catalog to start from.")
    return document
