"""Writing the demo study."""

import shutil
from pathlib import Path

from models.errors import LmvError, listing
from tasks.inputs.catalog.contents import DEFAULT_CATALOG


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
    except OSError as error:
        raise LmvError(f"Cannot write to {folder} ({error.strerror}). Choose another folder.") from None
