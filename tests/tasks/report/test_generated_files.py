"""The files over all feeders, when they are cut or edited."""

import os

import openpyxl
import pytest

from tests.support.assets import utility
from tests.support.in_process import command, edit, run

TEXT_FILES = ("summary.csv", "needs.csv", "years.csv", "cases.csv", "plan.csv", "report.html", "report_files/study.js")


@pytest.fixture
def study(tmp_path):
    study = utility(tmp_path, "feeder,rating_mw,peak_mw\nhot,10,10.5\n", "feeder,year,peak_mw\nhot,2022,11\n")
    run(study)
    return study


def kept(study):
    return sorted(path.name for path in study.results.rglob("*.kept*"))


def test_cut_files_are_found_and_restored(study):
    whole = {name: (study.results / name).read_bytes() for name in TEXT_FILES}
    for name in (*TEXT_FILES, "report.xlsx"):
        os.truncate(study.results / name, 30)
    assert "8 damaged" in command(study, "status", "--deep", code=1)
    assert not run(study).ran
    assert all((study.results / name).read_bytes() == whole[name] for name in whole if name != "report.html")
    assert (study.results / "report.html").read_text().rstrip().endswith("</html>")
    assert "Grid needs filing" in openpyxl.load_workbook(study.results / "report.xlsx")
    assert "no damage" in command(study, "status", "--deep")


@pytest.mark.parametrize("peak", ["10.5", "10.6"], ids=["nothing to run", "new results"])
def test_notes_typed_into_a_table_are_kept_and_the_run_says_so(study, peak):
    edit(study, "results/summary.csv", "\n", ",MINE\n")
    edit(study, "results/needs.csv", "hot", "MINE")
    edit(study, "assets.csv", "10.5", peak)
    notes = run(study).notes
    assert kept(study) == ["needs.kept1.csv", "summary.kept1.csv"]
    for name in kept(study):
        assert "MINE" in (study.results / name).read_text() and any(name in note for note in notes)
        assert "MINE" not in (study.results / name.replace(".kept1", "")).read_text()

    edit(study, "assets.csv", peak, "10.7")
    assert not run(study).notes and len(kept(study)) == 2
