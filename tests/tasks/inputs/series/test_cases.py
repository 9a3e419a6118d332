"""Small synthetic files that were once misread or refused, each with its right reading."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from tasks.commands.check import check_catalog
from tasks.commands.preview import explanation, preview_csv
from tasks.inputs.catalog.loader import read_catalog
from tests.support.in_process import edit
from tests.support.studies import Study

CASES = Path(__file__).parent / "cases"
DAY = list(range(100, 124))


def catalog(case):
    (folder,) = CASES.glob(f"{case}*")
    return read_catalog(folder / "data_catalog.yaml")


def preview(study, name):
    text, notes = preview_csv(study, name)
    header, *rows = (line.split(",") for line in text.splitlines())
    return pd.DataFrame(rows, columns=header).set_index("time").astype(float), " ".join(notes)


@pytest.mark.parametrize(
    ("case", "names", "first", "values", "warning"),
    [
        ("data-row", ["price"], "2024-07-15 05:00", range(30, 54), "1 hour of `price` filled"),
        ("half-hours", ["periods", "quarters", "numbered", "as_advised"], "2024-07-14 23:00", DAY * 3, ""),
        ("historian", ["status"], "2024-07-15 05:00", [4.2] * 24, "`I/O Timeout`"),
        ("historian", ["on_change"], "2024-07-15 05:00", [4.2] * 24, "mean by time"),
        ("historian", ["lost_scans"], "2024-07-15 05:00", [4.2] * 24, "lacks rows in 4 hours"),
        (
            "midnight",
            ["load", "ending"],
            "2024-07-15 05:00",
            [1401 + 100 * (1 + n // 24) + n % 24 for n in range(72)],
            "",
        ),
        ("standard", ["usage"], "2019-07-15 06:00", [1500] * 24, ""),
        ("unit", ["mixed"], "2024-07-15 05:00", [4] * 24, "All are brought to MW"),
        ("unit", ["ore"], "2024-07-15 05:00", [500] * 24, ""),
        ("utc", ["price", "plain"], "2024-07-15 05:00", range(20, 44), ""),
    ],
)
def test_whole_series(case, names, first, values, warning):
    for name in names:
        table, notes = preview(catalog(case), name)
        assert (table.index[0], table.value.tolist()) == (f"{first}:00", pytest.approx(list(values)))
        assert warning in notes if warning else not notes


@pytest.mark.parametrize(
    ("case", "name", "hour", "value", "hours", "warning"),
    [
        ("clock", "price", "2024-03-11 21:00", 1118, 71, "dropped as made up"),
        ("clock", "as_advised", "2024-03-11 22:00", 1118, 72, "read an hour late"),
        ("data-row", "head", "2024-07-15 05:00", 1800, 24, ""),
        ("data-row", "column_b", "2024-07-15 05:00", 1800, 24, ""),
        ("data-row", "meters", "2024-07-15 05:00", 900, 24, ""),
        ("month", "high", "2024-07-21 01:00", 718, 8784, "overstates the hours of need"),
        ("standard", "sun", "2019-07-15 18:00", 900, 24, ""),
        ("zone", "sun_utc", "2023-07-15 19:00", 900, 48, ""),
        ("zone", "sun_standard", "2023-07-15 19:00", 900, 48, ""),
        ("zone", "usage", "2023-07-15 07:00", 24, 48, ""),
    ],
)
def test_one_hour(case, name, hour, value, hours, warning):
    table, notes = preview(catalog(case), name)
    assert (table.loc[f"{hour}:00"].iloc[0], len(table)) == (value, hours)
    assert warning in notes if warning else not notes


@pytest.mark.parametrize("case", ["meters", "unit"])
def test_metered_peaks(case):
    checked = check_catalog(catalog(case), lambda: None)
    assert not checked.problems
    assert checked.feeders and all("peak load 4.8 MW" in one for one in checked.feeders.values())


def test_meters_with_no_unit_are_said_to_be_taken_for_kw():
    assert any("`meters` states no unit" in one for one in check_catalog(catalog("data-row"), lambda: None).warnings)


def test_following_the_remedy_for_an_outflow(tmp_path):
    (problem,) = check_catalog(catalog("historian"), lambda: None).problems
    assert "set the dataset's `scale: -1`" in problem
    study = Study(shutil.copytree(CASES / "historian-export", tmp_path / "study"))
    edit(study, "data_catalog.yaml", "negative.csv,", "negative.csv, scale: -1,")
    assert not check_catalog(read_catalog(study.catalog), lambda: None).problems
    assert preview(read_catalog(study.catalog), "negative")[0].value.tolist() == [4.2] * 24


def test_check_and_explain_say_how_a_file_was_read():
    said = []
    explanation(catalog("unit"), "energy", said.append)
    line = check_catalog(catalog("unit"), lambda: None).datasets["energy"]
    for fact in ("row 3", "timestamps in `time`", "America/Chicago, the study's", "beginning", "15 minutes",
                 "kWh, from the lines above", "96 rows read, 0 dropped", "24 used, 0 filled"):  # fmt: skip
        assert fact in said[0] and fact in line
