"""The two answers to a developer, through the commands: the value in each year, and the room to connect."""

import io
import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import lmv
from benchmarks.synthetic import synthetic_feeder
from models.errors import LmvError
from tests.support import networks
from tests.support.assets import utility
from tests.support.in_process import command, run
from tests.support.oracle import Oracle
from tests.support.studies import Study, evaluate, hourly

HOURS = np.arange(48)
LOAD = np.where(HOURS % 24 // 4 == 4, 1.0, 0.6) * np.where(HOURS < 24, 1.0, 0.97)  # its peak is from 16:00 to 20:00
DEPOT = np.where(HOURS % 24 >= 12, 1.0, 0.25)
WORTH = 1.07 ** -np.arange(5)


def feeder():
    """Its second line, rated 120 A, carries 105 A at the peak."""
    return networks.chain(amps=(400, 120, 400))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A spot load of 600 kW brings a need in 2023, the third of five years. With growth it comes in 2022."""
    study = Study(tmp_path_factory.mktemp("developer"))
    for name, values in {"load": LOAD, "depot": 80 * DEPOT, "export": -DEPOT}.items():
        hourly(*values).rename(name).rename_axis("time").to_csv(study.folder / f"{name}.csv")
    study.save_network("f", feeder())
    (study.folder / "bids.csv").write_text("name,feeder,node,kw,per_kw_year,term_years\nbid,f,3,100,50,2\n")
    horizon = {"years": 5, "discount_rate": 0.07, "cases": {"flat": {"growth": 0}, "high": {"growth": 0.15}}}
    load = {"shape": "load", "spot_loads": [{"bus": 3, "kw": 600, "year": 2023}]}
    study.write(
        {
            "study": {"start": "2021-07-01", "end": "2021-07-02"},
            "datasets": {name: {"path": f"{name}.csv", "outliers": "keep"} for name in ("load", "depot", "export")},
            "resources": {"battery": {"hours": 2}},
            "bids": "bids.csv",
            "defaults": {"price": 40, "network": "f.json", "load": load, "horizon": horizon, "voltage_pu": [0.9, 1.1]},
            "feeders": {
                "f": {"project": {"cost": 200_000}, "hosting": {}},
                "007": {"load": {"scale": 1.2}, "seasons": {"summer": {"months": [7]}}, "hosting": {"nodes": [3]}},
            },
        }
    )
    assert not run(study).failed
    return study


@pytest.fixture
def study(stored, tmp_path):
    return Study(shutil.copytree(stored.folder, tmp_path / "study"))


def answer(study, *arguments):
    printed = command(study, *arguments, "--feeder", "f", "--node", 3, "--json")
    return json.loads(printed[printed.index("{") :])


@pytest.fixture(scope="module")
def in_2023():
    """That year as a study of its own."""
    load = {"shape": hourly(*LOAD), "spot_loads": [{"bus": 3, "kw": 600}]}
    settings = {"resources": {"battery": {"hours": 2}}, "voltage_pu": (0.9, 1.1), "project": {"cost": 200_000}}
    with warnings.catch_warnings(action="ignore", category=lmv.LmvWarning):
        return lmv.evaluate(feeder(), price=40, until="value", load=load, **settings)


def test_each_year_has_the_values_of_a_study_of_that_year(stored, in_2023):
    value, alone = stored.open("f", "value"), in_2023.value
    assert alone.p_value.max() > 10
    np.testing.assert_allclose(value.year_p_value, [0 * alone.p_value] * 2 + [alone.p_value] * 3, rtol=1e-9)
    np.testing.assert_allclose(value.year_q_value.sel(year=2025), alone.q_value, rtol=1e-9)
    share = WORTH[2:].sum() / WORTH.sum()
    np.testing.assert_allclose(value.levelized_value, share * (alone.p_value + alone.q_value))
    np.testing.assert_allclose(value.levelized_node_value, share * alone.node_value)
    assert value.case_p_value.sel(year=2022, node=3, resource="battery").to_series().gt(0).tolist() == [False, True]


def test_lmv_value_gives_every_year_and_a_term(stored, in_2023):
    each = (in_2023.value.p_value + in_2023.value.q_value).sel(node=3).item()
    now = answer(stored, "value", "battery")
    assert (now["year"], now["value"], now["present_value"]) == (2021, 0, pytest.approx(each * WORTH[2:].sum()))
    assert now["levelized_value"] == pytest.approx(stored.open("f", "value").levelized_value.sel(node=3).item())
    later = answer(stored, "value", "battery", "--year", 2023)
    assert later["firm_share"] == pytest.approx(in_2023.value.firm_share.sel(node=3).item())
    assert later["value"] == later["p_value"] + later["q_value"] == pytest.approx(each)
    term = answer(stored, "value", "battery", "--year", 2022, "--term", 2)
    assert term["levelized_value"] == pytest.approx(each / 2.07)
    assert answer(stored, "value", "battery", "--year", 2022, "--case", "high")["value"] > 0


def test_a_bid_is_valued_over_its_term_from_the_first_need(stored, in_2023):
    bid_value = stored.open("f", "decision").bid_value.item()
    assert bid_value == pytest.approx(100 * in_2023.value.node_value.sel(node=3).item())


def test_a_year_whose_need_has_no_cost_has_no_value():
    horizon = {"years": 3, "growth": 0.06, "discount_rate": 0.07}
    project = {"upgrades": [{"branch": "line:0", "cost": 1, "added_ampacity_a": 1}]}
    value = evaluate(feeder(), project=project, until="value", horizon=horizon, resources={"battery": {}}).value
    assert np.isnan(value.year_p_value.sel(node=3)).values.ravel().tolist() == [False, False, True]
    assert value.levelized_value.isnull().all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("value battery --node 3 --year 2030", "from 2021 to 2025"),
        ("value battery --node 3 --case hihg", "Did you mean `high`"),
        ("value battery --node 3 --year 2024 --term 3", "would end in 2026"),
        ("connect --node 3 --kw 1 --year 2020", "from 2021 to 2025"),
        ("connect --node nowhere --kw 1", "no bus `nowhere`. Choose from"),
        ("connect --node 99 --kw 1", "no bus 99. Give a name or an index: .*`bus:3`"),
        ("connect --node 3 --kw 1 --profile depto", "Did you mean `depot`"),
        ("connect --node 3 --kw 1 --profile export", "scale: -1"),
        ("connect --node 3 --kw 0", "above 0"),
        ("export lmv --year 2030", "f: --year: 2030"),
        ("export scan --year 2023", "for the cube `lmv`"),
        ("export --format geojson --year 2030", "from 2021 to 2025"),
        ("export --merge", "for maps and Parquet"),
    ],
)
def test_a_wrong_choice_names_the_right_ones(stored, arguments, words):
    with pytest.raises(LmvError, match=words):
        command(stored, *arguments.split(), "--feeder", "f")
    assert not (stored.folder / "export").exists()


def test_the_lmvs_and_the_map_of_a_later_year(study, in_2023):
    command(study, "export", "--feeder", "f", "--year", 2023)
    table = pd.read_csv(study.folder / "export/f/lmv_by_time_node.csv")
    np.testing.assert_allclose(table.p_lmv, in_2023.lmv.p_lmv.values.ravel())
    assert set(table.year) == {2023}

    def features(layer, *arguments):
        command(study, "export", "--format", "geojson", "--merge", "--overwrite", *arguments)
        collection = json.loads((study.folder / f"export/{layer}.geojson").read_text())
        return pd.DataFrame(each["properties"] for each in collection["features"]).set_index("feeder")

    nodes, value, hosting = features("nodes"), study.open("f", "value"), study.open("f", "hosting")
    assert (nodes.value_per_kw_year["f"] == 0).all()
    np.testing.assert_allclose(nodes.value_in_2023["f"], in_2023.value.node_value)
    np.testing.assert_allclose(nodes.levelized_value_of_battery["f"], value.levelized_value[0])
    np.testing.assert_allclose(nodes.firm_load_kw["f"][1:], hosting.firm_load_kw[1:])
    assert nodes.firm_load_criterion["f"].tolist() == ["none", *["thermal"] * 3]
    assert nodes.firm_load_asset["007"].fillna("").tolist() == ["", "", "", "line:1"]
    lines = features("lines", "--year", 2023).loc["f"]
    assert lines.overloaded.tolist() == [False, True, False]
    np.testing.assert_allclose(lines.value_per_kw_year, in_2023.value.node_value[1:])
    assert lines.zone.tolist() == in_2023.value.node_zone[1:].values.tolist()
    np.testing.assert_allclose(lines.pv_kw, hosting.pv_kw[1:])


def test_the_month_by_hour_table_has_the_least_of_each_cell(study):
    command(study, "export", "hosting")
    table = pd.read_csv(study.folder / "export/f/hosting_by_node_month_hour.csv").query("node == 3")
    by_day = study.open("f", "hosting").sel(node=3).load_kw.values.reshape(2, 24)
    assert (table.month.unique().tolist(), table.hour.tolist()) == ([7], list(range(24)))
    np.testing.assert_allclose(table.load_kw, by_day.min(axis=0))
    assert set(zip(table.load_criterion, table.load_asset, strict=True)) == {("thermal", "line:1")}


def test_all_feeders_are_one_parquet_dataset(study):
    command(study, "export", "scan", "hosting", "--format", "parquet", "--merge")
    branches = pd.read_parquet(study.folder / "export/scan_by_branch").set_index("feeder_name")
    np.testing.assert_allclose(branches.peak_current_a["007"], study.open("007", "scan").peak_current_a)
    assert branches.max_overload_a["f"].isna().all() and branches.max_overload_a["007"].max() > 0
    one = pd.read_parquet(study.folder / "export/hosting_by_node", filters=[("feeder", "=", "f")])
    assert one.node.tolist() == [0, 1, 2, 3]
    with pytest.raises(LmvError, match="--overwrite"):
        command(study, "export", "scan", "--format", "parquet", "--merge")


def test_a_large_feeder_is_stored_in_parts(tmp_path):
    study, net = Study(tmp_path).create(), synthetic_feeder(530, seed=1, overloaded=False)
    study.save_network("cool", net)
    study.set("feeders", {"cool": {"network": "cool.json", "hosting": {}}})
    study.set("study/end", "2021-07-01")
    assert not run(study, until="hosting").failed
    stored, nodes = study.open("cool", "hosting"), [1, 264, 265, 529]
    load = 0.7 + 0.3 * np.sin(np.pi * np.arange(24) / 24) ** 2
    alone = evaluate(net, load, until="scan", hosting={"nodes": nodes}).hosting
    for name in ("load_kw", "generation_asset", "firm_generation_kw", "pv_kw"):
        np.testing.assert_allclose(stored[name].sel(node=nodes), alone[name], rtol=0.005)  # as near as a search ends


def test_rows_of_a_table_of_assets_have_both_answers(tmp_path):
    study = utility(tmp_path, hosting={"year": 2023})
    assert not run(study).failed
    command(study, "export", "hosting", "--format", "parquet", "--merge")
    firm_kw = pd.read_parquet(tmp_path / "export/hosting_by_node").set_index("node_name").firm_load_kw
    assert firm_kw[["hot", "late", "north", "south"]].tolist() == [pytest.approx(1000, rel=0.005), 0, 0, 0]
    printed = command(study, "connect", "--feeder", "hot", "--node", "hot", "--kw", 1200)
    assert "in 2023, does not fit" in printed and "thermal" in printed
    assert "Levelized" in command(study, "value", "battery", "--feeder", "late", "--node", "late")


def test_hours_with_no_power_flow_leave_a_connection_undecided(tmp_path):
    study = Study(tmp_path)
    hourly(*np.where(np.arange(24) == 18, 1.0, 0.01)).rename("load").rename_axis("time").to_csv(tmp_path / "load.csv")
    study.save_network("f", networks.chain(load_mw=(0, 0, 60)))
    study.write(
        {
            "study": {"start": "2021-07-01", "end": "2021-07-01"},
            "datasets": {"load": {"path": "load.csv", "outliers": "keep"}},
            "feeders": {"f": {"price": 40, "network": "f.json", "load": {"shape": "load"}}},
        }
    )
    assert not run(study, until="scan").failed
    figures = answer(study, "connect", "--kw", 100)
    assert (figures["fits"], figures["hours_unsolved"], figures["firm_kw"]) == (None, 1, None)
    assert figures["schedule_kw"][6][17:20] == [100, None, 100]


def loading_with(kw, hour):
    oracle = Oracle(feeder(), LOAD[hour]).solve(1.0, {3: -kw / 1e3})
    return oracle.net.res_line.loading_percent.max()


def test_a_load_that_does_not_fit_gets_a_schedule_that_does(stored):
    request = "connect", "--kw", 800, "--profile", "depot"
    figures = answer(stored, *request)
    printed = command(stored, *request, "--feeder", "f", "--node", 3, "--hourly")
    hours = pd.read_csv(io.StringIO(printed[printed.index("time,") :]))
    over = [hour for hour in HOURS if loading_with(800 * DEPOT[hour], hour) > 100]
    assert (figures["fits"], figures["curtailed_hours"]) == (False, 8)
    assert np.flatnonzero(hours.curtailed_kw).tolist() == over
    assert all(99.9 < loading_with(800 - hours.curtailed_kw[hour], hour) <= 100 for hour in (16, 40))
    assert figures["curtailed_mwh"] == pytest.approx(hours.curtailed_kw.sum() / 1e3)
    assert [(limit["criterion"], limit["asset"], limit["hours"]) for limit in figures["limits"]] == [
        ("thermal", "line:1", 8)
    ]
    june, july = figures["schedule_kw"][5:7]
    assert (june, july[15]) == ([None] * 24, 800)
    assert 99.8 < loading_with(july[16], 16) <= 100
    assert figures["schedule_curtailed_mwh"] == pytest.approx(8 * (800 - july[16]) / 1e3)
    assert answer(stored, "connect", "--kw", figures["firm_kw"], "--profile", "depot")["fits"] is True
    assert answer(stored, "connect", "--kw", 200)["fits"] is True
    assert answer(stored, "connect", "--kw", 200, "--year", 2023)["fits"] is False
    assert answer(stored, "connect", "--kw", 800, "--generation")["fits"] is True
