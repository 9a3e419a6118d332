"""Synthetic models whose sources, ratings or impedances are easy to misread."""

import pandas as pd
import pytest

import lmv
from tests.support.opendss import written
from tests.support.studies import evaluate, said

SOURCE = "Clear\nNew Circuit.t basekv=12.47 pu=1.02 bus1=s MVAsc3=200 MVAsc1=210\n"
CODE = "New Linecode.c nphases=3 r1=0.3 x1=0.6 r0=0.8 x0=1.9 units=km "
LINE = "New Line.a bus1=s bus2=m linecode=c length=2 units=km\nNew Load.x bus1=m kv=12.47 kw=4500 pf=0.95\n"
BASES = "Set voltagebases=[12.47 4.16]\nCalcV\n"
BUSBAR = "New Line.sw bus1=s bus2=s2 r1={0} x1={0} r0={0} x0={0} c1=0 c0=0 length=0.001 units=m normamps=2000\n"
ONE_PHASE = """Clear
New Circuit.t phases=1 basekv=7.2 pu=1.02 bus1=s.1 r1=0.2 x1=0.8 r0=0.2 x0=0.8
New Line.a phases=1 bus1=s.1 bus2=m.1 rmatrix=[0.9] xmatrix=[0.8] cmatrix=[0] length=3 units=km normamps=60
New Load.x phases=1 bus1=m.1 kv=7.2 kw=450 pf=0.95
"""
RIGHT = {  # OpenDSS's kW at the head, amps on line a, and lowest and highest voltage
    ONE_PHASE: (462.0, 66.8, 0.9850, 1.0159),
    f"{SOURCE}Set DefaultBaseFrequency=50\n{CODE}\n{LINE}": (4590.8, 224.6, 0.9764, 1.0063),
    f"{SOURCE}{CODE}\n{LINE}Set basefreq=50\n": (4590.8, 224.6, 0.9764, 1.0063),
    **{
        f"{SOURCE}{CODE}\n{BUSBAR.format(ohms)}{LINE.replace('=s ', '=s2 ')}": (4590.7, 224.6, 0.9764, 1.0063)
        for ohms in (1e-7, 1e-9)
    },
}


@pytest.mark.parametrize("text", RIGHT, ids=range(len(RIGHT)))
def test_the_answer_is_that_of_opendss_and_the_audit_agrees(tmp_path, text):
    scan, (kw, amps, *volts) = evaluate(written(tmp_path, text + BASES), until="scan").scan, RIGHT[text]
    assert scan.attrs["audit"] == "agrees"
    assert scan.import_kw.item() == pytest.approx(kw, abs=0.2)
    assert scan.peak_current_a.values == pytest.approx(amps, abs=0.06)
    assert [scan.min_voltage_pu.item(), scan.max_voltage_pu.item()] == pytest.approx(volts, abs=6e-5)


def test_a_source_at_another_frequency_is_refused(tmp_path):
    with pytest.raises(lmv.LmvError, match="one frequency"):
        evaluate(written(tmp_path, f"{SOURCE}~ frequency=50\n{CODE}\n{LINE}{BASES}"), until="scan")


def test_a_neutral_impedance_grounds_a_load(tmp_path):
    load = "New Load.n bus1=m.1.4 phases=1 kv=7.2 kw=800 pf=1 rneut=1 vminpu=0.8\n"
    scan = evaluate(written(tmp_path, f"{SOURCE}{CODE}\n{LINE.replace('4500', '0')}{load}{BASES}"), until="scan").scan
    assert scan.import_kw.item() == pytest.approx(800 + scan.peak_current_a.item() ** 2 * (1 + 2 * 1.4 / 3) / 1e3, 1e-3)
    assert scan.attrs["audit"] == "agrees"


@pytest.mark.parametrize(
    ("windings", "phases"),
    [
        ("windings=3 buses=[s a b] kvs=[12.47 4.16 4.16] kvas=[5000 5000 1000]", "each"),
        ("windings=3 buses=[s b a] kvs=[12.47 4.16 4.16] kvas=[5000 1000 5000]", "each"),
        ("buses=[s b] kvs=[12.47 4.16] kvas=[5000 1000]", "each"),
        ("buses=[s b] kvs=[12.47 4.16] kvas=[5000 1000]", "balanced"),
    ],
)
def test_every_winding_is_held_to_its_rating(tmp_path, windings, phases):
    unit = f"New Transformer.t {windings} xhl=5 xht=5 xlt=5\n"
    master = written(tmp_path, f"{SOURCE}{unit}New Load.l bus1=b kv=4.16 kw=2000 pf=.95\n{BASES}")
    result = evaluate(
        master, phases=phases, project={"upgrades": [{"branch": "t", "cost": 1e5, "added_mva": 9}]}, until="price"
    )
    assert result.scan.max_loading_percent.item() == pytest.approx(210.5 / result.scan.min_voltage_pu.item(), rel=1e-3)
    assert result.scan.attrs["audit"] == "agrees"
    congestion = result.lmv.swap_dims(node="node_name").p_congestion.isel(time=0)
    assert congestion.sel(node_name="b") > 100 * abs(congestion.drop_sel(node_name="b")).max()


SEASONAL = f"""{SOURCE}{CODE}seasons=2 ratings=[260 200]
New XYCurve.season npts=6 xarray=[0 3623 3624 5832 5833 8760] yarray=[0 0 1 1 0 0]
{LINE}{BASES}"""
SIGNAL = "Set SeasonRating=true SeasonSignal=season\n"
END_OF_MAY = pd.Series(1.0, pd.date_range("2018-05-31 21:00", periods=4, freq="h"))


def overloads(folder, text, **settings):
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(written(folder, text), END_OF_MAY, until="scan", **settings)
    return result, result.scan.overload_a.max("branch").values


@pytest.mark.parametrize("phases", ["each", "balanced"])
@pytest.mark.parametrize(
    ("settings", "amps"),
    [
        ({}, [0, 0, 24.6, 24.6]),
        ({"ampacity_a": {"a": 220}}, [4.6] * 4),
        ({"seasons": {"june": {"months": [6], "ampacity_a": {"a": 210}}}}, [0, 0, 24.6, 14.6]),
    ],
)
def test_a_models_seasons_hold_unless_the_catalog_rates_the_branch(tmp_path, phases, settings, amps):
    assert overloads(tmp_path, SEASONAL + SIGNAL, phases=phases, **settings)[1] == pytest.approx(amps, abs=0.06)


def test_they_hold_during_an_outage_too(tmp_path):
    twin = "New Line.twin bus1=s bus2=m linecode=c length=2 units=km\n"
    _, amps = overloads(tmp_path, SEASONAL + twin + SIGNAL, contingencies={"outages": ["twin"]})
    assert amps == pytest.approx([0, 0, 24.6, 24.6], abs=0.06)


def test_with_no_word_on_when_they_are_the_lowest_holds(tmp_path):
    result, amps = overloads(tmp_path, SEASONAL)
    assert amps == pytest.approx(24.6, abs=0.06)
    assert said(result, "the lowest holds")
    assert not said(result, "Nobody entered")
