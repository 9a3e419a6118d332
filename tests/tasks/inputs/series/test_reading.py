"""Each kind of awkward series, on small files written here."""

import csv
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmv import LmvError
from tasks.inputs import limits
from tests.support.series import align, read

CHICAGO = {"timezone": "America/Chicago"}


def assert_reads(series, first, values):
    assert series.index.tolist() == pd.date_range(first, periods=len(values), freq="h").tolist()
    assert series.tolist() == pytest.approx(list(values))


def time_cells(style, start, end, dates):
    """Headers and cells for one interval, whose ends carry their zone."""
    wall_end = start.tz_localize(None) + (end - start)
    return {
        "iso": {"time": f"{start:%Y-%m-%d %H:%M:%S}"},
        "offset": {"Timestamp": start.isoformat()},
        "utc": {"datetime_utc": f"{start.tz_convert('UTC'):%Y-%m-%dT%H:%M}"},
        "unix": {"timestamp": str(start.value // 10**9)},
        "twelve": {"When": f"{start:{dates} %I:%M %p}"},
        "apart": {"Date": f"{start:{dates}}", "Time": f"{start:%H:%M}"},
        "wall_end": {"Interval Ending": f"{wall_end:{dates} %H:%M}"},
        "true_end": {"Interval Ending": f"{end:{dates} %H:%M}"},
        "24:00": {"Date": f"{start:{dates}}", "Time": f"{wall_end:%H:%M}".replace("00:00", "24:00")},
        "interval": {"MTU": f"{start:{dates} %H:%M} - {wall_end:{dates} %H:%M}"},
        "parts": {
            "Year": start.year,
            "Month": start.month,
            "Day": start.day,
            "Hour": start.hour,
            "Minute": start.minute,
        },
    }[style]


@settings(max_examples=150)
@given(
    seed=st.integers(0, 1000),
    zone=st.sampled_from(["UTC", "America/Chicago", "Europe/Berlin", "Australia/Sydney", "Asia/Kolkata"]),
    day=st.sampled_from(
        ["2021-03-13", "2021-03-27", "2021-04-03", "2021-10-30", "2021-11-06", "2020-02-28", "2021-12-31"]
    ),
    minutes=st.sampled_from([60, 60, 30, 15]),
    style=st.sampled_from(
        ["iso", "offset", "utc", "unix", "twelve", "apart", "wall_end", "true_end", "24:00", "interval", "parts"]
    ),
    dates=st.sampled_from(["%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%Y", "%d.%m.%y"]),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), (",", ","), ("|", "."), (";", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    quirks=st.sets(st.sampled_from(["title", "footer", "blank", "backwards", "thousands", "whole", "shout"])),
)
def test_round_trip(tmp_path, seed, zone, day, minutes, style, dates, dialect, encoding, quirks):
    first = pd.Timestamp(day, tz=zone)
    starts = pd.date_range(first, first + pd.DateOffset(days=3), freq=f"{minutes}min", inclusive="left")
    values = np.random.default_rng(seed).uniform(-500, 5000, len(starts)).round(2)
    separator, decimal = dialect
    marks = str.maketrans(".,", ",.") if decimal == "," else {}
    numbers = [f"{value:{',' * ('thousands' in quirks)}.2f}".translate(marks) for value in values]
    cells = [time_cells(style, start, start + pd.Timedelta(minutes=minutes), dates) for start in starts]
    rows = [[*time.values(), "Zürich", number] for time, number in zip(cells, numbers, strict=True)]
    rows = [
        [*cells[0], "Site", " MESSGRÖßE " if "shout" in quirks else "Messgröße"],
        *rows[:: -1 if "backwards" in quirks else 1],
    ]
    if "blank" in quirks:
        rows[5:5] = [[], [""] * len(rows[0])]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    lines = text.getvalue().splitlines()
    if "whole" in quirks:
        lines = ['"' + line.replace('"', '""') + '"' for line in lines]
    lines = ["Export of site 12", ""] * ("title" in quirks) + lines + ["", f"Total{separator}1"] * ("footer" in quirks)
    (tmp_path / "data.csv").write_bytes("\r\n".join(lines).encode(encoding))
    series = read(tmp_path / "data.csv", column="Messgröße", study={"timezone": zone})
    assert_reads(series, first.tz_convert("UTC").tz_localize(None), values.reshape(-1, 60 // minutes).mean(axis=1))


def test_an_hour_per_column_under_a_title(file):
    header = ",".join(f"HE {hour}" for hour in range(1, 25))
    rows = "\n".join(
        f"{node}," + ",".join(str(base + hour) for hour in range(24)) for node, base in (("A", 10), ("B", 50))
    )
    path = file(f"Prices\n2021-07-04\nAll hours are Eastern Standard Time (EST)\nNode,{header}\n{rows}\n")
    assert_reads(read(path, where={"node": "b"}), "2021-07-04 05:00", range(50, 74))
    with pytest.raises(LmvError, match=r"disagree for 24 hours.*`where`, by Node"):
        read(path)


@pytest.mark.parametrize(
    ("day", "hours", "settings"),
    [
        ("2021-03-14", [1, 2, *range(4, 25)], {}),
        ("2021-03-14", range(1, 24), {}),
        ("2021-11-07", [1, 2, 2, *range(3, 25)], {}),
        ("2021-11-07", [1, 2, "02*", *range(3, 25)], {}),
        ("2021-11-07", [1, 2, 25, *range(3, 25)], {}),
        ("2021-11-07", range(1, 26), {"hour_numbers": "elapsed"}),
    ],
)
def test_numbered_hours_on_the_days_that_the_clocks_change(file, day, hours, settings):
    path = file("Date,Hour,Price\n" + "".join(f"{day},{hour},{row}\n" for row, hour in enumerate(hours)))
    midnight = pd.Timestamp(day, tz="America/Chicago").tz_convert("UTC").tz_localize(None)
    assert_reads(read(path, **CHICAGO, **settings), midnight, range(len(hours)))
    if settings:
        with pytest.raises(LmvError, match="Set `hour_numbers`"):
            read(path, **CHICAGO)


def test_a_column_in_utc_outranks_the_setting_and_old_versions_of_a_row_are_dropped(file):
    rows = [
        "2021-07-01 05:00,2021-07-01 00:00,1,True",
        "2021-07-01 06:00,2021-07-01 01:00,9,False",
        "2021-07-01 06:00,2021-07-01 01:00,2,True",
    ]
    path = file("\n".join(["begin_utc,begin_local,lmp,row_is_current", *rows]))
    assert_reads(read(path, **CHICAGO), "2021-07-01 05:00", [1, 2])


@pytest.mark.parametrize(
    ("header", "settings", "expected"),
    [
        ("kWh", {}, 10),
        ("load", {"unit": "kWh"}, 10),
        ("Power (kW)", {}, 2.5),
        ("Price [$/kWh]", {}, 2500),
        ("ct/kWh", {}, 25),
        ("price_MWh", {}, 2.5),
    ],
)
def test_units_of_quarter_hours(file, header, settings, expected):
    path = file(f"time,{header}\n" + "".join(f"2021-07-01 00:{15 * n:02},{n + 1}\n" for n in range(4)))
    assert read(path, **settings).tolist() == [expected]


def hours_text(values, start="2021-07-01", freq="h"):
    return (
        pd.Series(values, pd.date_range(start, periods=len(values), freq=freq), name="v").rename_axis("time").to_csv()
    )


def test_a_file_may_change_from_hours_to_quarters(file):
    text = hours_text([1.0] * 48) + hours_text([1.0, 2, 3, 6] * 24, "2021-07-03", "15min")
    assert_reads(read(file(text)), "2021-07-01", [1] * 48 + [3] * 24)


@pytest.mark.parametrize(("fill", "value"), [("linear", 5), ("previous", 4), ("zero", 0)])
def test_a_gap_is_an_error_unless_it_is_filled_and_counted(file, fill, value):
    path = file(hours_text([*range(5), np.nan, *range(6, 24)]))
    with pytest.raises(LmvError, match=r"data.csv.*1 hour of the study: 2021-07-01 05:00 UTC.*`fill`"):
        read(path)
    aligned = align(path, fill=fill)
    assert (aligned.values.value.iloc[5], len(aligned.filled)) == (value, 1)
    assert "1 hour of `data` filled" in aligned.notes[0]


def test_duplicates_must_agree(file):
    text = hours_text(range(24))
    assert len(read(file(text + "2021-07-01 03:00:00,3\n"))) == 24
    with pytest.raises(LmvError, match="disagree for 1 hour: 2021-07-01 03:00"):
        read(file(text + "2021-07-01 03:00:00,5\n"))
    assert read(file(text + "2021-07-01 03:00:00,5\n"), fill="linear").iloc[3] == 4


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (
            "time,v\n01/02/2021 00:00,1\n01/02/2021 01:00,2",
            {},
            "`01/02/2021` may be day-first or month-first. Set `date_order`",
        ),
        ("time,v\n13/02/2021 00:00,1\n02/14/2021 01:00,2", {}, "cannot be read as dates in one order"),
        (
            "time;v\n2021-07-01 00:00;1.234\n2021-07-01 01:00;2.500",
            {},
            "`1.234` may have a decimal or a thousands mark. Set `decimal`",
        ),
        ("time;v\n2021-07-01 00:00;1.5\n2021-07-01 01:00;2,5", {}, "mixes `1.5` and `2,5`"),
        (
            "time,v\n2021-07-01 00:00,1,234\n2021-07-01 01:00,2\n2021-07-01 02:00,2",
            {},
            "row 2 has a value under no header",
        ),
        (hours_text([1, 2, "high", 4]), {}, "row 4: `high` is not a number"),
        (hours_text(range(9)).replace("2021-07-01 03", "2021-07-41 03"), {}, "row 5: .* is not a time"),
        ("time,a,b\n2021-07-01 00:00,1,2", {}, "numbers in `a` and `b`. Choose one with `column`"),
        ("time,site,v\n2021-07-01 00:00,north,2", {"where": {"site": "nort"}}, "Did you mean `north`"),
        (
            "read,sent,v\n2021-07-01 01:00,2021-07-02 03:00,2",
            {},
            "times in `read` and `sent`. Name the one to use with `time`",
        ),
        (hours_text(range(5), freq="D"), {}, "every 1440 minutes"),
        (
            hours_text(range(20), freq="15min").replace("2021-07-01 01:15:00,5\n", ""),
            {},
            "1 hour of the study: 2021-07-01 01:00",
        ),
        (hours_text(range(24), "2021-03-14"), CHICAGO, r"2021-03-14 02:00, a time that the clocks .* Etc/GMT\+6"),
        (hours_text(range(24)), {"study": {"year": 2022}}, "covers 2021-07-01 .* `from_year`"),
        (hours_text(range(24)), {"study": {"year": 2021}, "fill": "linear"}, "10% of the hours at most"),
        (hours_text([np.nan, 1, 2]), {}, "1 hour of the study: 2021-07-01 00:00"),
        ("v\n1\n2\n3", {}, "3 rows and no times"),
        ("", {}, "is empty"),
        (b"PK\x03\x04 cut short", {}, "damaged or cut short"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_its_cause_and_setting(file, text, settings, message):
    with pytest.raises(LmvError, match=message) as raised:
        read(file(text), **settings)
    assert "data.csv" in str(raised.value)


def test_settings_resolve_ambiguity(file):
    path = file("time;v\n01/02/2021 01:00;1.234\n01/02/2021 02:00;2.500")
    assert_reads(read(path, date_order="day_first", decimal=",", stamps="ending"), "2021-02-01", [1234, 2500])


@pytest.mark.parametrize("layout", ["bare", "header", "commas", "numbered", "month_day_hour", "no_year"])
def test_a_typical_year_is_laid_in_standard_time_and_repeats_28_february(file, layout):
    time = pd.date_range("2001-01-01", periods=8760, freq="h")
    lines = {
        "bare": [f"{n}.5" for n in range(8760)],
        "header": ["kW", *(f"{n}.5" for n in range(8760))],
        "commas": ["kW", *(f"{n},5" for n in range(8760))],
        "numbered": ["Hour,kW", *(f"{n + 1},{n}.5" for n in reversed(range(8760)))],
        "month_day_hour": ["Month,Day,Hour,kW", *(f"{t.month},{t.day},{t.hour + 1},{n}.5" for n, t in enumerate(time))],
        "no_year": ["Date/Time,kW", *(f" {t:%m/%d}  {t.hour + 1:02}:00:00,{n}.5" for n, t in enumerate(time))],
    }[layout]
    series = read(file("\n".join(lines)), study={"year": 2020, **CHICAGO})
    assert_reads(series, "2020-01-01 06:00", np.r_[0 : 59 * 24, 58 * 24 : 8760] + 0.5)


def test_another_year_is_moved_only_when_asked(file):
    path = file(hours_text(np.arange(8760), "2019-01-01"))
    assert read(path, study={"year": 2021}, from_year=2019).tolist() == list(range(8760))
    moved = read(path, study={"year": 2021}, from_year=2019, align="weekdays")
    source = pd.Timestamp("2019-01-01") + pd.to_timedelta(moved.to_numpy(), "h")
    assert (source.dayofweek == moved.index.dayofweek).all()
    assert np.abs(source.dayofyear - moved.index.dayofyear).max() <= 4


def test_workbooks_parquet_archives_and_globs(file, tmp_path):
    days = [
        pd.DataFrame({"time": pd.date_range(f"2021-07-0{n + 1}", periods=24, freq="h"), "v": np.arange(24.0) + 24 * n})
        for n in (0, 1)
    ]
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for number, day in enumerate(days):
        sheet = book.create_sheet(f"day {number}")
        for row in (["Meter 7"], [], ["Date", "Time", "v"], *([t.date(), t.time(), v] for t, v in day.to_numpy())):
            sheet.append(row)
        file(day.to_csv(index=False), f"part{number}.csv")
    book.save(tmp_path / "data.xlsx")
    whole = pd.concat(days).set_index("time")
    whole.tz_localize("UTC").tz_convert("America/Chicago").to_parquet(tmp_path / "data.parquet")
    file(gzip.compress(whole.to_csv().encode()), "data.csv.gz")
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        for name in ("part0.csv", "part1.csv"):
            archive.write(tmp_path / name, f"folder/{name}")
        archive.writestr("readme.txt", "Two days.")
    for name in ("data.xlsx", "data.parquet", "data.csv.gz", "data.zip", "part*.csv"):
        assert_reads(read(tmp_path / name, column="v"), "2021-07-01", range(48))
    assert len(read(tmp_path / "data.xlsx", sheet="Day 1")) == 24


def test_files_in_different_units_are_not_joined(file, tmp_path):
    file("time,kW\n2021-07-01 00:00,900", "a.csv")
    file("time,MW\n2021-07-01 01:00,1", "b.csv")
    with pytest.raises(LmvError, match="different units"):
        read(tmp_path / "*.csv")


def test_a_stray_cell_far_away_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(LmvError, match="reaches cell XFD100000"):
        read(tmp_path / "data.xlsx")


def test_an_archive_is_measured_before_it_is_unpacked(file, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", "0\n" * 100_000)
    for path in (tmp_path / "data.zip", file(gzip.compress(b"0\n" * 100_000), "data.gz")):
        with pytest.raises(LmvError, match="the most that is read"):
            read(path)


def test_preview_prints_the_hours_of_the_study(study):
    study.set("study", {"start": "2021-07-01 01:00", "end": "2021-07-01 02:00"})
    assert study.lmv("preview", "lmp") == "time,value\n2021-07-01 01:00:00,31\n2021-07-01 02:00:00,32\n"
    assert "Did you mean `lmp`" in study.lmv("preview", "lmps", code=2)
