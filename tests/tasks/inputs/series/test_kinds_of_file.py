"""Meters, historians, weather and Green Button; and remedies, by following them."""

import numpy as np
import pandas as pd
import pytest

from lmv import LmvError
from tasks.inputs.tabular import sheets
from tests.support.series import align, fetch, read

CHICAGO = {"study": {"timezone": "America/Chicago"}}


@pytest.mark.parametrize("kind", ["csv", "streamed csv", "parquet"])
def test_meters_in_long_form_through_the_repeated_hour(tmp_path, monkeypatch, kind):
    quarters = pd.date_range("2024-11-03", periods=100, freq="15min", tz="America/Chicago").tz_localize(None)
    kwh = np.random.default_rng(0).integers(100, 200, (2, 100)) / 8
    table = pd.concat(
        pd.DataFrame({"Asset": name, "read_time": quarters[::step], "kWh": values.reshape(-1, step).sum(axis=1)})
        for name, values, step in (("007", kwh[0], 1), ("hourly", kwh[1], 4))
    )
    monkeypatch.setattr(sheets, "STREAMED_FROM_BYTES", 10 if "streamed" in kind else 10**6)
    (table.to_parquet if kind == "parquet" else table.to_csv)(tmp_path / "ami", index=False)
    aligned = align(tmp_path / "ami", meter_column="Asset", **CHICAGO)
    assert aligned.values.columns.tolist() == ["007", "hourly"]
    np.testing.assert_allclose(aligned.values.T, kwh.reshape(2, 25, 4).sum(axis=2))


def test_values_logged_on_change_are_weighted_by_time(file):
    rows = ["00:00:00,1", "00:45:00,5", "00:51:00,6", "00:57:00,2", "02:30:00,4", "02:37:00,4"]
    series = read(file("\n".join(["time,MW", *(f"2024-07-15 {row}" for row in rows)])))
    assert series.tolist() == pytest.approx([(45 + 30 + 36 + 6) / 60, 2, 3])


@pytest.mark.parametrize(("header", "reading"), [("Temp (°F)", 212), ("Temperature [degC]", 100), ("temp_f", 212)])
def test_temperatures_know_their_way_to_celsius(file, header, reading):
    aligned, units = fetch(file(f"time,{header}\n2024-07-15 00:00,{reading}"))
    unit = units["value"]
    assert (unit.kind, aligned.values.value.item() * unit.factor + unit.offset) == ("temperature", pytest.approx(100))


def test_solaranywhere_is_hour_ending_in_its_station_zone(file):
    rows = [f"07/15/2023 {hour:02}:00,{100 * hour}" for hour in range(9, 14)]
    path = file(
        "\n".join(["0,Somewhere,NA,-7,40.05,-105.05,1600,Data Version: 3.7", "ObservationTime(LST),GHI (W/m2)", *rows])
    )
    assert read(path, **CHICAGO)["2023-07-15 18:00"] == 1200


def test_green_button_csv(file):
    rows = [f"Electric usage,2024-07-15,00:{at:02},00:{at + 14},0.5,kWh,$0.10," for at in (0, 15, 30, 45)]
    top = ["Name,A CUSTOMER", "Account Number,12345", "", "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES"]
    assert read(file("\n".join([*top, *rows])), **CHICAGO).to_dict() == {pd.Timestamp("2024-07-15 05:00"): 2}


def test_xml_loads_no_entity(file):
    other = file("1500", "other.txt")
    path = file(f'<?xml version="1.0"?><!DOCTYPE feed [<!ENTITY x SYSTEM "{other.as_uri()}">]><feed>&x;</feed>')
    with pytest.raises(LmvError, match="declares a DOCTYPE"):
        read(path)


@pytest.mark.parametrize(
    ("top", "settings", "warning"),
    [
        ("time (UTC),MW", {"timezone": "Europe/Berlin"}, "says its times are UTC, but"),
        ("time,MW", {"unit": "kW"}, "says that its values are in MW, but"),
        ("Time zone: Mars\ntime,MW", {}, "zone `Mars` in the lines above the header, which is not understood"),
        ("Units: therms\ntime,gas", {}, "unit `therms`, which is not understood"),
    ],
)
def test_what_contradicts_the_catalog_or_is_not_understood_is_said(file, top, settings, warning):
    assert warning in align(file(f"{top}\n2024-07-15 00:00,1\n2024-07-15 01:00,2"), **settings).notes[0]


def test_two_layouts_that_disagree_are_both_named_and_the_remedy_chooses(file):
    path = file("Stamp,Date,HE,MW\n" + "".join(f"2024-07-15 {n + 5:02}:00,2024-07-15,{n + 1},{n}\n" for n in range(18)))
    with pytest.raises(LmvError, match=r'timestamps in `Stamp`, or by .* hours in `HE`.*`time: \["HE", "Date"\]`'):
        read(path)
    assert read(path, time=["HE", "Date"]).index[0] == pd.Timestamp("2024-07-15 00:00")


def test_both_remedies_for_a_value_in_the_skipped_hour(file):
    path = file("Date,Hour,MW\n" + "".join(f"2024-03-10,{n + 1},{50 + n * n}\n" for n in range(24)))
    with pytest.raises(LmvError, match=r"`skipped_hour: drop`.*Etc/GMT\+6"):
        read(path, fill="linear", **CHICAGO)
    assert read(path, skipped_hour="drop", **CHICAGO)["2024-03-10 17:00"] == 50 + 12 * 12  # noon, daylight time
    assert read(path, timezone="Etc/GMT+6", **CHICAGO)["2024-03-10 18:00"] == 50 + 12 * 12


def test_a_row_of_units_counts_though_where_does_not_choose_it(file):
    rows = [f"2024-07-15 00:{minute:02},{node},2" for minute in (0, 15, 30, 45) for node in ("north", "south")]
    assert read(file("\n".join(["time,node,usage", ",,kWh", *rows])), where={"node": "north"}).tolist() == [8]


def test_a_true_period_is_not_dropped_as_made_up_for_the_skipped_hour(file):
    values = [10, 11, 12, 13, 12, 13, *range(14, 54)]  # the third hour happens to repeat the second
    path = file("Date,Period,MW\n" + "".join(f"2024-03-10,{n + 1},{value}\n" for n, value in enumerate(values)))
    aligned = align(path, fill="linear", **CHICAGO)
    assert (aligned.values.value.tolist(), aligned.notes) == (np.reshape(values, (-1, 2)).mean(axis=1).tolist(), [])


def test_streamed_rows_find_their_place_whatever_their_batch(file, monkeypatch):
    monkeypatch.setattr(sheets, "STREAMED_FROM_BYTES", 10)
    rows = [
        f"{meter},2024-07-15,{hour:02}:00,{hour + size},ok"
        for meter, size in (("a", 1), ("b", 50))
        for hour in range(6)
    ]
    rows[6:] = [row.removesuffix(",ok") for row in rows[:8:-1]] + rows[6:9]  # ragged rows are read last
    aligned = align(file("\n".join(["meter,date,time,kW,note", *rows, ""])), metered=True)
    assert aligned.values.to_dict("list") == {"a": [*range(1, 7)], "b": [*range(50, 56)]}


def test_a_row_of_units_with_only_a_currency_is_no_header(file):
    path = file("Date,Hour,Price\n-,-,$\n" + "".join(f"2024-07-15,{hour + 1},{30 + hour}\n" for hour in range(24)))
    assert read(path).tolist() == list(range(30, 54))
