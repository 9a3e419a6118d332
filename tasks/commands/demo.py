"""Writing the demo study."""

import re
import shutil
from importlib.util import find_spec
from pathlib import Path

from models.errors import LmvError, listing
from tasks.inputs.catalog.contents import DEFAULT_CATALOG

OPENDSS_ENTRY = re.compile(r"(?m)^  \w+:\n    network: .*\.dss\n(    .*\n)*")


def _commented_out(entry: re.Match[str]) -> str:
    why = "  # To study it, install lmv with its `opendss` extra, and remove the marks from the next lines.\n"
    return why + re.sub(r"(?m)^  ", "  # ", entry[0])


def write_demo(folder: Path) -> None:
    """Nothing that is already in the folder is overwritten."""
    root = Path(__file__).parents[2]
    source = root / "lmv_demo" if (root / "lmv_demo").is_dir() else root  # installed, or a checkout
    names = [*(file.relative_to(source) for file in sorted((source / "data").iterdir())), Path(DEFAULT_CATALOG)]
    if taken := [name for name in names if (folder / name).exists()]:
        raise LmvError(f"{folder} already holds {listing(taken)}. Choose another folder; nothing was changed.")
    try:
        (folder / "data").mkdir(parents=True, exist_ok=True)
        for name in names:
            shutil.copyfile(source / name, folder / name)
        if not find_spec("opendssdirect"):
            catalog = folder / DEFAULT_CATALOG
            catalog.write_text(OPENDSS_ENTRY.sub(_commented_out, catalog.read_text()))
    except OSError as error:
        raise LmvError(f"Cannot write to {folder} ({error.strerror}). Choose another folder.") from None
