"""Writing a new study's folder. Nothing that is already in it is overwritten."""

from pathlib import Path

from models.errors import LmvError, listing
from tasks.inputs.catalog.contents import DEFAULT_CATALOG
from tasks.inputs.catalog.json_schema import SCHEMA_FILE, SCHEMA_LINE, schema_text


def write_study(folder: Path, catalog: str, files: dict[str, bytes]) -> None:
    """The catalog goes last, so that a folder which has one is whole."""
    text = catalog if catalog.startswith(SCHEMA_LINE) else f"{SCHEMA_LINE}\n{catalog}"
    schema = {} if (folder / SCHEMA_FILE).is_file() else {SCHEMA_FILE: schema_text().encode()}
    files = files | schema | {DEFAULT_CATALOG: text.encode()}
    refuse_taken(folder, *files)
    try:
        for name, data in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("xb") as file:
                file.write(data)
    except OSError as error:
        raise LmvError(f"Cannot write to {folder} ({error.strerror}). Choose another folder.") from None


def refuse_taken(folder: Path, *names: str) -> None:
    if taken := [name for name in names if (folder / name).exists() or (folder / name).is_symlink()]:
        raise LmvError(f"{folder} already holds {listing(taken)}. Choose another folder; nothing was changed.")
