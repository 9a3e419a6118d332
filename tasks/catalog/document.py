"""Reading YAML so that nothing a user wrote is dropped or changed."""

from pathlib import Path
from typing import Any

import yaml

from models.errors import LmvError

MERGE = "tag:yaml.org,2002:merge"


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != MERGE:
                key.tag = "tag:yaml.org,2002:str"  # a feeder may be called 0101 or NO
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"`{key.value}` appears twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_document(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise LmvError(f"There is no catalog at {path}. Pass one with -c, or start a study with `lmv init DIR`.")
    try:
        document = yaml.load(path.read_bytes(), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise LmvError(f"{path.name}{line}: {error.problem}. Correct the YAML there.") from None
    except yaml.YAMLError:
        raise LmvError(f"{path.name} is not UTF-8 text. Save it as UTF-8.") from None
    except ValueError as error:
        raise LmvError(f"{path.name} holds a date that does not exist ({error}). Correct it.") from None
    if not isinstance(document, dict):
        raise LmvError(f"{path.name} holds no settings. `lmv init DIR` writes a catalog to start from.")
    return document
