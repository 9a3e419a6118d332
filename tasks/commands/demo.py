"""Writing the demo study."""

import re
from importlib.util import find_spec
from pathlib import Path

from tasks.commands.start.folder import write_study
from tasks.inputs.catalog.contents import DEFAULT_CATALOG
from tasks.inputs.shipped import shipped

OPENDSS_ENTRY = re.compile(r"(?m)^  \w+:\n    network: .*\.dss\n(    .*\n)*")


def _commented_out(entry: re.Match[str]) -> str:
    why = "  # To study it, install lmv with its `opendss` extra, and remove the marks from the next lines.\n"
    return why + re.sub(r"(?m)^  ", "  # ", entry[0])


def write_demo(folder: Path) -> None:
    catalog = shipped(DEFAULT_CATALOG).read_text(encoding="utf-8")
    data = {f"data/{file.name}": file.read_bytes() for file in sorted(shipped("data").iterdir())}
    write_study(folder, catalog if find_spec("opendssdirect") else OPENDSS_ENTRY.sub(_commented_out, catalog), data)
