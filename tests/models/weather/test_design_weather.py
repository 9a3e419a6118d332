"""Design peaks, against a synthetic load of known law and on a real substation."""

import numpy as np
import pytest

import lmv
from models.errors import LmvError
from tests.support import weather
from tests.support.in_process import run
from tests.support.studies import Study

AIR = weather.temperature(2002, 20)
NOISY = {"noise": 0.4}


def designed(history, air=AIR, **spec):
    load = {"weather": {"temperature": air, **spec}}
    return lmv.evaluate({"rating_mw": 50, "peak_mw": 10}, history, until="scan", load=load).scan


def test_design_peaks_are_those_of_the_law_in_summer_and_winter():
    history = weather.load(AIR["2020":], **NOISY)
    with pytest.warns(lmv.LmvWarning, match="covers 2.00 years"):
        scan = designed(history)
    found = scan.attrs["weather"]
    for years in (2, 10):
        true, smooth = (weather.true_peaks(AIR, years, 14, **law) for law in (NOISY, {"noise": 0}))
        for season, peak in true.items():
            assert found["peaks"][season][f"1-in-{years}"] == pytest.approx(peak, rel=0.025)
            assert smooth[season] != pytest.approx(peak, rel=0.025)  # so a fit without its spread would fail
    assert float(scan.import_kw.max()) / 1e4 == pytest.approx(found["peaks"]["summer"]["1-in-10"] / history.max(), 0.02)
    assert found["held_out"] == "last year"
    assert found["hourly_error"] == pytest.approx(0.4 * np.sqrt(2 / np.pi) / history.mean(), rel=0.15)


@pytest.mark.parametrize(
    ("history", "air", "words"),
    [
        (weather.load(weather.temperature(2021, 1, seed=9), noise=1.5), AIR["2017":], "too poor to use"),
        (weather.load(AIR["2021-03":"2021-10"]), AIR["2017":], "Give a year or more of both"),
        (weather.load(AIR["2021":]), AIR["2020":], "too few to tell how years differ"),
    ],
)
def test_what_cannot_give_a_design_year_is_refused(history, air, words):
    with pytest.raises(LmvError, match=words):
        designed(history, air)


def test_a_real_substation_peaks_in_winter_and_its_transfers_are_left_out(reference_data, tmp_path):
    folder, study = reference_data / "reference/weather", Study(tmp_path)
    load = {"shape": "load", "weather": {"temperature": "air"}}
    study.write(
        {
            "study": {"year": 2019},
            "datasets": {"load": {"path": str(folder / "load.csv")}, "air": {"path": str(folder / "temperature.csv")}},
            "feeders": {"wpd": {"network": {"rating_mw": 5.5}, "load": load, "price": 50, "project": {"cost": 1e6}}},
        }
    )
    run(study, until="scan")
    found = study.open("wpd", "scan").attrs
    winter, summer = (found["weather"]["peaks"][season] for season in ("winter", "summer"))
    assert summer["1-in-10"] < winter["1-in-2"] < winter["1-in-10"]
    assert 5.6 < winter["1-in-10"] < 6.3  # the coldest day measured had 5.84 MW, and the transfers up to 8.0
    assert found["weather"]["peak_error"] < 0.06
    (left_out,) = [note for note in found["warnings"] if "No weather explains" in note]
    assert "2018-05-10" in left_out and "2018-03-01" not in left_out
