"""Kernels in an install that cannot be written to."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.studies import ROOT

PROBE = """
from importlib import import_module
from pathlib import Path

from models.compiled import kernel

for path in Path("models").rglob("*.py"):
    if "models.compiled" in path.read_text():
        import_module(".".join(path.with_suffix("").parts))


@kernel
def doubled(value):
    return 2 * value


print(doubled(21))
"""


@pytest.mark.parametrize("has_home", [True, False])
def test_kernels_are_cached_in_the_users_folder_or_not_at_all(tmp_path, has_home):
    """A file where a folder should be stops root too, which permissions do not."""
    install, home = tmp_path / "install", tmp_path / "home"
    shutil.copytree(ROOT / "models", install / "models", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [install, *filter(os.path.isdir, install.rglob("*"))]:
        (folder / "__pycache__").touch()
    (install / "probe.py").write_text(PROBE)
    home.mkdir() if has_home else home.touch()
    env = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    done = subprocess.run(
        [sys.executable, "probe.py"], cwd=install, env=env | {"HOME": str(home)}, text=True, capture_output=True
    )
    assert (done.stdout, done.stderr) == ("42\n", "")
    assert [path.is_relative_to(home) for path in tmp_path.rglob("*.nbi")] == [True] * has_home


def test_no_kernel_asks_numba_for_a_cache_by_itself():
    sources = [path for package in ("models", "tasks") for path in (ROOT / package).rglob("*.py")]
    assert [path.name for path in sources if re.search(r"\bcache\s*=\s*True", path.read_text())] == ["compiled.py"]
