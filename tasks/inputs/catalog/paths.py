"""Paths in a catalog are relative to its folder, and may be globs."""

import glob
import os
from pathlib import Path


def relative_name(file: Path, folder: Path) -> str:
    """A path for a record, which stays true when the study is moved."""
    return Path(os.path.relpath(file, folder)).as_posix() if file.drive == folder.drive else str(file)


def is_glob(base: Path, pattern: str) -> bool:
    return glob.has_magic(pattern) and not (base / pattern).exists()


def matching_files(base: Path, pattern: str) -> tuple[Path, ...]:
    """The files that a glob matches. A path that matches nothing is kept, so that errors can name it."""
    pattern = str(Path(pattern).expanduser())
    found = glob.glob(pattern, root_dir=base, recursive=True) if is_glob(base, pattern) else []  # noqa: PTH207
    # Excel keeps a lock file, named ~$..., beside a workbook that is open.
    files = [base / name for name in sorted(found) if not Path(name).name.startswith("~$")]
    return tuple(file for file in files if file.is_file()) or (base / pattern,)
