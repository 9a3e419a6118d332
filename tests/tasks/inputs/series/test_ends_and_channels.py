"""Stamps that mark ends, a file for each interval, the labels of a repeated hour, and channels in blocks."""

import numpy as np
import pandas as pd
import pytest

from lmv import LmvError
from tests.support.series import align, read


def stamped(first, count, step, style="%Y/%m/%d %H:%M:%S", zone=None):
    times = pd.date_range(first, periods=count, freq=step, tz=zone)
    return "SETTLEMENTDATE,DEMAND\n" + "".join(f"{time:{style}},{100 + n}\n" for n, time in enumerate(times))


def in_zone(zone):
    return {"study": {"timezone": zone}}


@pytest.mark.parametrize(("first", "rows", "step"), [("00:30", 2, "30min"), ("00:05", 12, "5min"), ("01:00", 1, "h")])
def test_times_from_one_step_after_a_midnight_to_a_midnight_are_ends(file, first, rows, step):
    aligned = align(file(stamped(f"2024-07-01 {first}", 48 * rows, step)), **in_zone("Australia/Brisbane"))
    assert aligned.values.index[0] == pd.Timestamp("2024-06-30 14:00")
    assert aligned.values.value.tolist() == pytest.approx((100 + np.arange(48 * rows)).reshape(48, -1).mean(axis=1))
    assert ["taken to end its hour" in note for note in aligned.notes] == [True] * (rows == 1)


def test_a_file_that_is_cut_short_marks_ends_as_the_others_do(file, tmp_path):
    file(stamped("2024-07-01 00:30", 48, "30min"), "a.csv")
    file(stamped("2024-07-02 00:30", 4, "30min"), "b.csv")
    assert read(tmp_path / "*.csv").tolist()[23:] == [146.5, 100.5, 102.5]


def test_hours_that_were_cut_at_the_midnights_of_standard_time_stay_beginnings(file):
    text = stamped("2024-07-01 01:00", 24, "h", "%Y-%m-%d %H:%M%z", "America/Chicago")
    assert read(file(text), **in_zone("America/Chicago")).index[0] == pd.Timestamp("2024-07-01 06:00")


@pytest.mark.parametrize(("header", "means"), [("LMP", [25.5, 37.5]), ("kWh", [306, 450])])
def test_one_interval_in_each_file(file, tmp_path, header, means):
    for n, end in enumerate(pd.date_range("2025-03-10 13:05", periods=24, freq="5min")):
        file(f"Interval end (UTC),Node,{header}\n{end},north,{20 + n}\n{end},south,1\n", f"p{n}.csv")
    series = read(tmp_path / "p*.csv", column=header, where={"Node": "north"}, **in_zone("America/Chicago"))
    assert (series.index[0], series.tolist()) == (pd.Timestamp("2025-03-10 13:00"), pytest.approx(means))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("zone", "day", "first_hour", "labels"),
    [
        ("America/Los_Angeles", "2023-11-05", "2023-11-05 07:00", "1 1 2 3"),
        ("America/Los_Angeles", "2023-11-05", "2023-11-05 07:00", "1 2A 2B 3"),
        ("America/Los_Angeles", "2023-11-05", "2023-11-05 07:00", "1 2 3 3"),
        ("Europe/Berlin", "2023-10-29", "2023-10-28 22:00", "1 2A 2B 3"),
        ("Europe/Berlin", "2023-10-29", "2023-10-28 22:00", "1 2 3a 3b"),
    ],
)
def test_a_repeated_hour_whatever_its_label(file, zone, day, first_hour, labels, order):
    rows = [f"{day},{label},{20 + n}" for n, label in enumerate([*labels.split(), *range(4, 25)])]
    series = read(file("\n".join(["Date,HR,MW", *rows[::order]])), **in_zone(zone))
    assert (series.index[0], series.tolist()) == (pd.Timestamp(first_hour), list(range(20, 45)))


def test_times_of_day_with_a_and_b(file):
    rows = [f"29.10.2023 {hour}:00;{n}" for n, hour in enumerate(["00", "01", "2A", "2B", "03"])]
    assert read(file("\n".join(["Zeit;MW", *rows])), **in_zone("Europe/Berlin")).tolist() == [0, 1, 2, 3, 4]


def blocks(words):
    lines = ["Usage download,", ","]
    for day in (1, 2):
        for channel, size in (("Delivered", 1), ("Received", 5)):
            lines += [f"Day 2025-06-0{day},", words.format(channel)]
            lines += [*(f"2025-06-0{day} {hour:02}:00,{size + hour / 10}" for hour in range(24)), ","]
    return "\n".join(lines)


@pytest.mark.parametrize(("channel", "total"), [("Delivered", 103.2), ("Received", 295.2)])
def test_channels_in_blocks_are_chosen_by_header_or_by_title(file, channel, total):
    by_header, by_title = blocks("{0} period,{0} (kWh)"), blocks("Channel: {},\nTime,kWh")
    for text, settings in ((by_header, {"column": f"{channel} (kWh)"}), (by_title, {"where": {"Channel": channel}})):
        series = read(file(text), **settings)
        assert (len(series), series.sum()) == (48, pytest.approx(total))
    with pytest.raises(LmvError, match=r"`column`, from `Delivered \(kWh\)` and `Received \(kWh\)`"):
        read(file(by_header))
    with pytest.raises(LmvError, match=r"where: \{channel: Received"):
        read(file(by_title))


def test_nem12_is_in_market_time_and_a_channel_is_chosen(file):
    lines = ["100,NEM12,202401030000,MDP,RETAILER"]
    for channel, kwh in (("E1", 1.5), ("B1", 0.25)):
        lines += [f"200,6001234567,E1B1,1,{channel},N1,M1,KWH,30,"]
        lines += [f"300,2024010{day},{','.join([str(day * kwh)] * 48)},A,,,20240103000000," for day in (1, 2)]
    path = file("\n".join([*lines, "900"]))
    for settings, kw in (({"column": "E1"}, 3), ({"where": {"channel": "B1"}}, 0.5)):
        series = read(path, **settings, **in_zone("Australia/Sydney"))
        assert (series.index[0], series.tolist()) == (pd.Timestamp("2023-12-31 14:00"), [kw] * 24 + [2 * kw] * 24)
    with pytest.raises(LmvError, match="`where`, by channel"):
        read(path)


def test_no_reading_of_nem12_is_lost_without_a_word(file):
    def nem12(*last):
        days = (f"300,2024010{day},{','.join(['1'] * 47 + [*end])},A,,,," for day, end in ((1, "1"), (2, last)))
        return file("\n".join(["100,NEM12,202401030000,MDP,R", "200,6001234567,E1,1,E1,N1,M1,KWH,30,", *days, "900"]))

    assert read(nem12("\uff12\uff0e\uff15")).iloc[-1] == 3.5
    with pytest.raises(LmvError, match="row 4: `2x` is not a number"):
        read(nem12("2x"))
    with pytest.raises(LmvError, match="too few readings"):
        read(file(nem12("1").read_text().replace("20240102," + "1," * 20, "20240102,")))


@pytest.mark.parametrize("days", [1, -1])
@pytest.mark.parametrize(
    ("first", "count", "step", "style"),
    [
        ("01:00", 24, "h", "%I:%M %p"),
        ("00:00", 24, "h", "%I:%M %p"),
        ("01:00", 24, "h", "%H:%M"),
        ("00:00", 24, "h", "%H"),
        ("00:30", 48, "30min", "%I:%M %p"),
        ("00:00", 96, "15min", "%H%M"),
    ],
)
def test_hours_across_read_the_same_from_right_to_left(file, days, first, count, step, style):
    headers = pd.date_range(f"2024-07-01 {first}", periods=count, freq=step).strftime(style)
    values = 100.0 + np.arange(3 * count)
    dates = pd.date_range("2024-07-01", periods=3, name="Date")
    table = pd.DataFrame(values.reshape(3, -1), dates, headers)
    series = read(file(table.iloc[::days, ::-1].to_csv()), **in_zone("UTC"))
    assert series.index[0] == dates[0]
    assert series.tolist() == pytest.approx(values.reshape(72, -1).mean(axis=1))
