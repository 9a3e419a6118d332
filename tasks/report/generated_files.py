"""Files that every run writes anew and that people open and edit, such as `summary.csv`.

Each one's hash is noted, so a file that was cut or edited is noticed, and nobody's edit is written over.
"""

import hashlib
from pathlib import Path

from tasks.store.atomic import keep_aside, write_bytes
from tasks.store.workspace import Workspace

NOTE = ("cache", "generated")  # by file: the hash of its latest content, then that of the content it replaced


def _hash_of(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None


def altered_files(workspace: Workspace) -> list[Path]:
    """Return the generated files that are gone, or are not as the last run wrote them."""
    noted = {workspace.folder / name: hashes[0] for name, hashes in (workspace.note(*NOTE) or {}).items()}
    return [path for path, latest in noted.items() if _hash_of(path) != latest]


def write_generated(workspace: Workspace, contents: dict[str, bytes], scratch: Path) -> list[Path]:
    """Write files by their paths in the output folder, and return the new names of those that were kept aside."""
    noted, kept = workspace.note(*NOTE) or {}, []
    for name, content in contents.items():
        path, new = workspace.folder / name, hashlib.sha256(content).hexdigest()
        old = _hash_of(path)
        is_ours = old == new or old in noted.get(name, ())
        if path.exists() and not is_ours and not (old and content.startswith(path.read_bytes())):
            kept.append(keep_aside(path))
        if not (old == new and noted.get(name, [None])[0] == new):
            noted[name] = [new, old] if is_ours else [new]
    workspace.write_note(*NOTE, noted, scratch)  # first, so that after a kill either content is known to be ours
    for name, content in contents.items():
        write_bytes(workspace.folder / name, content, scratch)
    return kept
