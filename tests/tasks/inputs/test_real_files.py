"""Files as other people saved them, against their known readings."""

import pandas as pd
import pytest
import yaml

from lmv import LmvError
from tasks.inputs.catalog.loader import read_catalog
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.sources import entry_islands, load_network
from tests.support.oracle import Oracle
from tests.support.series import read
from tests.support.studies import Study, evaluate, said

NEW_YORK = {"timezone": "America/New_York"}
SERIES = {
    "da_hrl_lmps.csv": ({"column": "total_lmp_da"}, "2025-01-01 05:00", 8737, 21.024537, 418278.227),
    "rt_hrl_lmps.csv": ({"column": "total_lmp_rt"}, "2024-01-01 05:00", 8784, 31.197257, 275019.147),
    "20171105damlbmp_zone.csv": (
        {"column": "LBMP ($/MWHr)", "where": {"Name": "N.Y.C."}, **NEW_YORK},
        "2017-11-05 04:00",
        25,
        22.02,
        550.9,
    ),
    "caiso_prc_lmp.csv": (
        {"column": "MW", "where": {"NODE": "NP15SLAK_5_N001", "LMP_TYPE": "LMP"}},
        "2019-11-01 07:00",
        721,
        35.8087,
        30191.833,
    ),
    "ercot_dam_spp.csv": (
        {"column": "SettlementPointPrice", "where": {"SettlementPoint": "HB_NORTH"}, "timezone": "America/Chicago"},
        "2022-02-01 06:00",
        24,
        17.33,
        801.62,
    ),
    "miso_da_expost_lmp.csv": ({"where": {"Node": "AECI", "Value": "LMP"}}, "2023-01-01 05:00", 24, 25.35, 753.31),
    "entsoe_day_ahead.csv": ({"column": "Day-ahead Price [EUR/MWh]"}, "2021-12-31 23:00", 8760, 59.03, 1460464.27),
    "smard_prices.csv": (
        {"column": "Deutschland/Luxemburg [€/MWh] Originalauflösungen", "timezone": "Europe/Berlin"},
        "2018-12-31 23:00",
        9504,
        28.32,
        356025.39,
    ),
    "COMED_hourly.csv": (
        {"column": "COMED_MW", "stamps": "ending", "study": {"year": 2016, **NEW_YORK}, **NEW_YORK},
        "2016-01-01 05:00",
        8784,
        10407,
        100438166,
    ),
    "openei_residential.csv": (
        {"column": "Electricity:Facility [kW](Hourly)"},
        "2001-01-01 00:00",
        8760,
        1.07203,
        12975.037,
    ),
    "pvwatts_hourly.csv": ({"column": "AC System Output (W)"}, "2001-01-01 00:00", 8760, 0, 5086175.137),
}
OPENDSS = {
    "ieee/13Bus/IEEE13Nodeckt.dss": (3567, 148),
    "ieee/123Bus/IEEE123Master.dss": (3615, 158),
    "iowa240/Master.dss": (1184, 9),
    "smartds_p1udt5257/Master.dss": (427, 84),
}


@pytest.mark.parametrize("name", SERIES)
def test_series(reference_data, name):
    settings, first, hours, value, total = SERIES[name]
    series = read(reference_data / "inputs/series" / name, **settings)
    assert (series.index[0], len(series)) == (pd.Timestamp(first), hours)
    assert series.iloc[0] == pytest.approx(value, abs=1e-5)
    assert series.sum() == pytest.approx(total, abs=1e-3)


@pytest.fixture
def network(reference_data):
    return lambda name: load_network(str(reference_data / "inputs" / name))


def test_a_network_from_pandapower_2(network):
    net = network("pandapower/mv_oberrhein_v2.10.json")
    expected = Oracle(net).solve(1.0).current_a
    for ext_grid in Islands(net).ext_grids:
        ours = evaluate(net, until="scan", ext_grid=ext_grid, root_voltage="source").scan.peak_current_a.to_series()
        assert ours.to_numpy() == pytest.approx(expected[ours.index].to_numpy(), rel=1e-6, abs=1e-6)
    assert len(Islands(net).ext_grids) == 2


def test_overload_and_low_voltage_are_both_reported(network):
    result = evaluate(network("pandapower/erigrid_power_grid_model.json"), root_voltage="source")
    assert result.scan.attrs["max_loading_percent"] == pytest.approx(125, abs=1)
    assert said(result, "lower voltage limit, down to 0.7")
    assert result.scan.attrs["audit"] == "agrees"


@pytest.mark.parametrize("name", ["pylovo_dorfnetz.xlsx", "pylovo_grid2.json"])
def test_low_voltage_networks(network, name):
    scan = evaluate(network(f"pandapower/{name}")).scan
    assert scan.attrs["audit"] == "agrees"
    assert name.endswith("json") or scan.attrs["hours_overloaded"] == 0


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pgmio_net.json", "not modelled"),
        ("heig_trey_data.xlsx", "`parameters` is missing"),
    ],
)
def test_refusals(network, name, message):
    with pytest.raises(LmvError, match=message):
        evaluate(network(f"pandapower/{name}"))


def test_loops_that_are_parallel_branches_are_merged(network):
    net = network("pandapower/china_10kv_typical.json")
    audits = [evaluate(net, until="scan", ext_grid=grid).scan.attrs["audit"] for grid in Islands(net).ext_grids]
    assert audits == ["agrees", "agrees"]


@pytest.mark.parametrize("name", OPENDSS)
def test_opendss(network, reference_data, name):
    pytest.importorskip("opendssdirect")
    head_kw, worst_percent = OPENDSS[name]
    result = evaluate(network(f"opendss/{name}"), until="scan", root_voltage="source")
    assert result.scan.import_kw.item() == pytest.approx(head_kw, rel=0.02)
    assert result.scan.attrs["audit"] == "agrees"
    if name.startswith("smartds"):
        assert said(result, "balanced equivalent", f"worst phase is at {worst_percent}%")
        return
    # The others' lines have only OpenDSS's placeholder of 400 A, which is a rating once the catalog gives it.
    assert "opendss_worst_line_percent" not in result.scan.attrs
    master = reference_data / "inputs/opendss" / name
    amps = evaluate(master, until="scan", phases="each", ampacity_a={"default": 400}).scan.peak_current_a
    assert float(amps[amps.branch.str.startswith("line")].max()) / 4 == pytest.approx(worst_percent, abs=2)


def test_the_papers_tables_give_its_network(reference_data, tmp_path):
    case = reference_data / "reference/feeder2"
    tables = {"lines": str(case / "lines.csv"), "loads": str(case / "loads.csv"), "kv": 12.5}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"feeders": {"f": {"network": tables, "price": 1}}}))
    nets = (entry_islands(read_catalog(tmp_path / "c.yaml").entries[0]).net, load_network(str(case / "network.json")))
    ours, expected = (
        evaluate(net, until="mcc", voltage_pu=(0.95, 1.04), root_voltage="highest").mcc.mcc for net in nets
    )
    assert ours.values == pytest.approx(expected.values, rel=1e-4)


def test_iowa_on_its_metered_year(reference_data, tmp_path, on_server):
    pytest.importorskip("opendssdirect")
    model, study = reference_data / "inputs/opendss/iowa240", Study(tmp_path)
    load = {"metered_kw": "kw", "metered_kvar": "kvar", "growth": 0.3}
    feeder = {"network": str(model / "Master.dss"), "load": load, "price": 40, "root_voltage": "source"}
    study.write(
        {
            "study": {"year": 2017, "timezone": "America/Chicago"},
            "datasets": {"kw": {"path": str(model / "Feeder?_P.csv")}, "kvar": {"path": str(model / "FeederA_Q.csv")}},
            "feeders": {"iowa": feeder | {"unit_costs": {"line_per_km": 2e5, "trafo_per_mva": 1e5}}},
        }
    )
    printed = study.lmv("run")
    row = study.summary()["iowa"]
    assert (row["status"], row["hours_unsolved"]) == ("ok", "0")
    assert int(row["hours_overloaded"]) > 0
    assert float(row["audit_current_a"]) < 0.01
    assert "Held at nameplate all year" in printed
