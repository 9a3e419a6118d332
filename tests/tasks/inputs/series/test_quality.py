"""Bad measurements are found and mended, and true peaks are left alone."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lmv import LmvError
from tests.support.in_process import edit, run
from tests.support.series import align
from tests.support.studies import ROOT, Study

HOURS = pd.date_range("2024-06-03", periods=24 * 42, freq="h")


def feeder_mw():
    """Synthetic: quieter weekends, noise, and a heat wave that lifts the peak by a third."""
    day, random = np.arange(len(HOURS)) / 24, np.random.default_rng(1)
    shape = 3 + np.sin(2 * np.pi * (day - 0.45)) * np.where(HOURS.dayofweek < 5, 1, 0.8)
    return (shape * (1 + np.exp(-((day - 30.7) ** 2) / 2) / 3) * random.normal(1, 0.01, len(day))).round(3)


def as_csv(values, header="MW", hours=HOURS):
    return pd.Series(values, hours, name=header).rename_axis("time").to_csv()


def kinds(aligned):
    return [one.fault.words for one in aligned.flags.findings] if aligned.flags else []


@pytest.mark.parametrize(
    ("kind", "length", "damage", "sets_the_peak"),
    [
        ("spike", 1, lambda x: 2 * x, True),
        ("spike", 3, lambda x: 10 * x, True),
        ("sentinel", 30, lambda x: 32767, True),
        ("sentinel", 1, lambda x: -9999, True),
        ("dropout", 100, lambda x: 0, False),
        ("frozen run", 40, lambda x: x[0], False),
        ("frozen run", 40, lambda x: np.linspace(x[0], x[-1], len(x)).round(3), False),
        ("transferred load", 72, lambda x: x + 2, True),
        ("transferred load", 50, lambda x: 0.6 * x, False),
    ],
)
def test_each_kind_is_listed_and_mended_on_request(file, kind, length, damage, sets_the_peak):
    truth, values, bad = feeder_mw(), feeder_mw(), slice(230, 230 + length)
    values[bad] = damage(values[bad])
    path = file(as_csv(values))
    kept, mended = align(path), align(path, outliers="mend")
    assert kinds(kept) == [kind]
    assert abs(kept.flags.findings[0].first - HOURS[230]) <= pd.Timedelta(hours=1)
    assert f"{kept.flags.findings[0].first:%Y-%m-%d %H:%M}" in kept.notes[0]
    assert (kept.values.value.tolist(), kept.unchecked) == (pytest.approx(values), sets_the_peak)
    np.testing.assert_allclose(mended.values.value, truth, rtol=0.08)
    assert (mended.values.value.max(), mended.unchecked) == (truth.max(), False)
    accepted = align(path, outliers="keep")
    assert (kinds(accepted), accepted.unchecked) == ([kind], False)


def test_a_heat_wave_and_a_spike_in_price_raise_no_alarm(file):
    assert not align(file(as_csv(feeder_mw()))).notes
    prices = 10 * feeder_mw()
    prices[[100, 300]], prices[400:430] = 9999, 0
    assert not align(file(as_csv(prices, "LMP"))).notes


@pytest.mark.parametrize("column", ["residential", "commercial"])
def test_the_demo_raises_no_alarm(column):
    assert not align(ROOT / "data/synthetic_year.csv", column=column).notes


def test_one_bad_scan_is_seen_within_its_hour(file):
    values = np.interp(np.arange(12 * 96) / 12, np.arange(96), feeder_mw()[:96])
    values[500] *= 3
    aligned = align(file(as_csv(values, hours=pd.date_range(HOURS[0], periods=len(values), freq="5min"))))
    assert [(one.fault.words, one.first) for one in aligned.flags.findings] == [("spike", HOURS[41])]


def test_excluded_days_are_gaps(file):
    values = feeder_mw()
    values[48:96] *= 1.05
    path, days = file(as_csv(values)), ["2024-06-05 to 2024-06-06"]
    with pytest.raises(LmvError, match=r"48 hours.*They are in `exclude`; set `fill`"):
        align(path, exclude=days)
    aligned = align(path, exclude=days, fill="like_days")
    assert aligned.filled.tolist() == HOURS[48:96].tolist()
    np.testing.assert_allclose(aligned.values.value, feeder_mw(), rtol=0.045)


def test_a_bad_peak_asks_for_a_check_and_once_mended_gives_the_clean_result(tmp_path):
    study = Study(shutil.copytree(Path(__file__).parent / "cases/bad-scada-value-sets-the-peak", tmp_path / "study"))
    run(study)
    rows = study.summary()
    assert {name: row["status"] for name, row in rows.items()} == {
        "clean": "ok", "spike": "check data", "sentinel": "check data", "dropout": "ok",
    }  # fmt: skip
    assert "spike (23.53) at 2024-07-12 08:00" in rows["spike"]["warnings"]
    pages = {name: (study.results / f"report_files/{name}.html").read_text() for name in ("clean", "spike")}
    assert ["Doubtful measurements" in page for page in pages.values()] == [False, True]
    edit(study, "data_catalog.yaml", "path: scada.csv,", "path: scada.csv, outliers: mend,")
    run(study)
    for row in study.summary().values():
        assert (row["status"], row["hours_overloaded"]) == ("ok", rows["clean"]["hours_overloaded"])
        assert float(row["der_cost"]) == pytest.approx(float(rows["clean"]["der_cost"]), rel=0.02)


def test_a_real_substation(reference_data):
    aligned = align(reference_data / "reference/weather/load.csv", study={"year": 2018}, outliers="mend")
    days = {f"{one.first:%m-%d}": one.fault.words for one in aligned.flags.findings}
    assert days.items() >= {"05-08": "dropout", "05-10": "transferred load", "11-04": "transferred load"}.items()
    assert len(days) <= 4
    assert (f"{aligned.values.value.idxmax():%m-%d}", aligned.values.value.max()) == (
        "03-01",
        pytest.approx(5.84, abs=0.01),
    )


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("reference/feeder2/hourly.csv", {"column": "zone_load_mw"}),
        ("reference/deferral/load.csv", {}),
        ("inputs/series/openei_residential.csv", {"column": "Electricity:Facility [kW](Hourly)"}),
    ],
)
def test_clean_public_series_raise_no_alarm(reference_data, name, settings):
    assert not align(reference_data / name, **settings).flags
