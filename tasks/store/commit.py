"""Putting a finished draft in the place of a result, without losing what somebody else has put there."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from tasks.store.atomic import keep_aside, readable, replace_file, replace_folder, write_bytes
from tasks.store.damage import unmark
from tasks.store.records import (
    ARRAY_FILE,
    METADATA,
    PACK,
    SHAPES,
    Record,
    packed_records,
    packed_shapes,
    read_record,
    shape_path,
)
from tasks.study.stages import STAGES


def _foreign_files(store: Path, record: Record, draft: Path | None = None) -> Iterator[Path]:
    """Yield what a store holds that lmv did not write. A damaged record may not name every array, but a draft does."""
    arrays = list(record.get("arrays", ()))
    if draft and record.get("damaged"):
        arrays += [array.name for array in draft.iterdir()]
    for entry in store.iterdir():
        if entry.name in arrays and entry.is_dir():
            yield from (file for file in entry.iterdir() if not ARRAY_FILE.fullmatch(file.name))
        elif entry.name != METADATA:
            yield entry


def publish_pack(draft: Path, target: Path) -> None:
    """Make a drafted pack the feeder's, and remove the stores that it replaces unless they hold foreign files."""
    had_pack = bool(packed_records(target))
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.is_symlink() or (target.exists() and not had_pack):
        keep_aside(target)
    for shape in draft.parent.glob("*.npy"):
        write_bytes(shape_path(target, shape.stem), shape.read_bytes(), draft.parent)
        shape.unlink()
    replace_file(draft, target)
    unmark(target)
    for path in () if had_pack else (target.with_name(stage.output) for stage in STAGES.values()):
        if path.is_symlink() or not path.exists() or (old := read_record(path, in_pack=False)) is None:
            continue
        if path.is_file():
            path.unlink()
        elif any(_foreign_files(path, old)):
            keep_aside(path)
        else:
            shutil.rmtree(path)


def drop_unused_shapes(folder: Path, since: float) -> None:
    """If a load shape has been stored since this time, remove those that no pack follows any more."""
    shapes = set((folder / SHAPES).glob(f"{'[0-9a-f]' * 64}.npy"))
    if len(shapes) > 1 and any(shape.stat().st_mtime >= since for shape in shapes):
        for unused in shapes.difference(*map(packed_shapes, folder.glob(f"*/{PACK}"))):
            unused.unlink()


def publish(draft: Path, target: Path) -> None:
    """Make a finished draft the result. Whatever somebody else put in its place, or inside it, is kept."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if packed_records(target.with_name(PACK)):  # the feeder has moved to a model of its own
        target.with_name(PACK).unlink()
    old = read_record(target)
    if target.is_symlink() or (old is None and target.exists()):
        keep_aside(target)
        old = None
    if draft.is_file():
        replace_file(draft, target)
        unmark(target)
        return
    for file in list(_foreign_files(readable(target), old, draft)) if old else ():
        copy = draft / file.relative_to(readable(target))
        copy.parent.mkdir(exist_ok=True)
        if file.is_dir() and not file.is_symlink():
            shutil.copytree(file, copy, symlinks=True, dirs_exist_ok=True)
        else:
            shutil.copy2(file, copy, follow_symlinks=False)
    replace_folder(draft, target)
    unmark(target)
