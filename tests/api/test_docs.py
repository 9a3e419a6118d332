"""The manual, held against the product."""

import re
import subprocess
import sys

import pytest
from pydantic import BaseModel

from tasks.catalog import schema
from tasks.catalog.loader import load_catalog
from tasks.summary import COLUMNS
from tests.support.studies import ROOT, STORES


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


def mentioned(*pages):
    return set(re.findall(r"`(\w+)`", "".join((ROOT / "docs" / page).read_text() for page in pages)))


def test_every_setting_is_in_the_manual():
    sections = [one for one in vars(schema).values() if isinstance(one, type) and issubclass(one, BaseModel)]
    assert {key for section in sections for key in section.model_fields} <= mentioned("catalog.md", "networks.md")


def test_every_stored_variable_is_in_the_manual(undisturbed):
    stored = {name for store in STORES for name in undisturbed.open("hot", store).data_vars}
    assert stored | set(COLUMNS) <= mentioned("results.md")


def test_the_example_catalog_is_valid(tmp_path):
    (tmp_path / "data_catalog.yaml").write_text(block("docs/catalog.md", "yaml"))
    assert load_catalog(tmp_path).entries[0].settings.load.peak_mw == pytest.approx(8.5)


def test_the_readmes_python_runs():
    done = subprocess.run(
        [sys.executable, "-c", block("README.md", "python")], cwd=ROOT, text=True, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "p_lmv" in done.stdout
