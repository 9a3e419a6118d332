"""`lmv init --from`: the catalog must run, read the files rightly, and own up to each guess."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import yaml

from lmv import LmvError
from tasks.commands.check import check_catalog
from tasks.commands.start.folder import write_study
from tasks.commands.start.own_files import draft_catalog
from tasks.inputs.catalog.loader import load_catalog
from tests.support import networks
from tests.support.assets import deficiencies
from tests.support.in_process import run
from tests.support.studies import Study


@pytest.fixture
def files(tmp_path):
    (folder := tmp_path / "our: files [1] #2").mkdir()
    return folder


def start(files, *names, timezone=None):
    """The catalog as a document, and its text."""
    study = Study(files.parent / "study")
    draft = draft_catalog(study.folder, [str(files / name) for name in names or "."], timezone)
    write_study(study.folder, draft.text(), draft.files)
    assert check_catalog(load_catalog(study.catalog), lambda: None).problems == []
    text = study.catalog.read_text(encoding="utf-8")
    assert text.count("# Guess: ") == len(draft.guesses())
    return study, yaml.safe_load(text), text


def year(number, zone="UTC"):
    return pd.date_range(str(number), str(number + 1), freq="h", tz=zone, inclusive="left")


def wave(time, peak):
    day = 0.7 + 0.3 * np.sin(np.pi * time.hour.to_numpy() / 24) ** 2
    shape = day * (0.8 + 0.2 * np.sin(np.pi * time.dayofyear.to_numpy() / 366))
    return (peak * shape / shape.max()).round(3)


def test_a_network_with_a_historians_load_and_a_markets_prices(files):
    pp.to_json(networks.chain(), str(files / "elm st.json"))
    local, earlier = year(2023, "America/Denver"), year(2021)
    load = pd.DataFrame({"Timestamp": local.tz_localize(None), "MVAR": wave(local, 1), "MW": wave(local, 2.6)})
    load.drop(range(2000, 2005)).to_csv(files / "scada.csv", index=False)
    market = [
        pd.DataFrame({"time": earlier, "pnode_id": k, "node": node, "congestion_price": k, "total_lmp": 30 + k})
        for k, node in enumerate(["HUB: A", "B"])
    ]
    pd.concat(market).assign(total_lmp=lambda rows: rows.total_lmp + rows.time.dt.hour).to_csv(
        files / "da.csv", index=False
    )
    (files / "notes.txt").write_text("Sent by the operator.\n")
    _, catalog, text = start(files)
    assert catalog["study"] == {"year": 2023, "timezone": "America/New_York"}
    price, load = (catalog["datasets"][name] for name in ("price", "load"))
    assert (price["column"], price["where"], price["from_year"]) == ("total_lmp", {"node": "HUB: A"}, 2021)
    assert (load["column"], load["fill"]) == ("MW", "like_days")
    assert catalog["feeders"]["elm st"]["load"] == {"peak_mw": 2.6}
    assert "project" not in catalog["defaults"]
    assert "# Not used: notes.txt" in text


def test_tables_of_lines_and_loads_alone_run_on_a_shape_that_is_called_synthetic(files):
    (files / "oak_lines.csv").write_text("from,to,r_ohm,x_ohm,ampacity_a,length_km\n0,1,0.3,0.3,100,1\n")
    (files / "oak_loads.csv").write_text("node,p_kw,q_kvar\n1,2400,500\n")
    study, catalog, text = start(files, timezone="Europe/Berlin")
    assert catalog["feeders"]["oak"]["network"]["kv"] == 12.47
    assert "SYNTHETIC" in text
    run(study)
    assert catalog["defaults"]["equipment"] == "equipment.csv"
    assert study.summary()["oak"]["cost_basis"] == "designed"


def test_a_table_of_equipment_is_taken_in_place_of_the_public_costs(files):
    (files / "table.csv").write_text("Feeder,Rating (MW),Peak (MW)\nelm,10,10.8")
    (files / "costs.csv").write_text("Kind,Name,Ampacity (A),Cost ($k/mile)\nline,large,600,1609.344\n")
    study, _, _ = start(files)
    assert [row.cost_per_km for row in load_catalog(study.catalog).entries[0].settings.equipment] == [1e6]
    assert not (study.folder / "equipment.csv").exists()


def test_a_utilitys_table_with_its_own_headers_and_a_column_for_each_year(files):
    (files / "gna.csv").write_text(
        "Grid needs assessment\n\n"
        "Facility Name,Division,Emergency Rating (MW),Normal Rating (MW),2025 Peak (MW),2026 Peak (MW),Cost ($)\n"
        "ASH 1101,North,13,10,9.5,10.5,2000000\nASH 1102,North,13,10,5,5.1,2000000\n"
    )
    pd.DataFrame({"time": year(2023), "load": wave(year(2023), 900)}).to_csv(files / "area.csv", index=False)
    study, catalog, _ = start(files)
    assert (catalog["study"]["year"], catalog["datasets"]["load"]["from_year"]) == (2025, 2023)
    run(study)
    needs = pd.read_csv(study.results / "years.csv")
    assert needs[["feeder", "year"]].to_numpy().tolist() == [["ASH 1101", 2026]]
    assert needs.peak_deficiency_kw[0] == pytest.approx(500)


def test_a_forecast_with_ratings_lists_its_own_assets(files):
    (files / "plan.csv").write_text("Circuit;Year;Rating MVA;Peak MVA\nA;2026;10,5;11,5\nA;2025;10,5;9,5\n")
    study, catalog, _ = start(files)
    assert catalog["feeders"]["plan"]["network"]["power_factor"] == 1
    assert deficiencies(study) == {("A", 2026): 1}


@pytest.mark.parametrize(
    "text",
    [
        "Feeder,Rating (MW),Peak (MW)\nelm,10,10.8\noak,12,9",
        "Facility Name,Facility Rating (MW),Facility Loading (MW),Facility Loading (%)\nelm,10,10.8,108\noak,12,9,75",
        "Substation,Firm Capacity (MW),Maximum Demand (MW),Minimum Demand (MW)\nelm,10,10.8,3\noak,12,9,2",
        "Feeder,Summer rating MW,Summer peak MW,Winter rating MW,Winter peak MW\nelm,8,6,10,10.8\noak,12,9,14,9",
        "Circuit,Year,Metric,Value (MW)\nelm,2019,Rating,10\nelm,2019,Peak,9\nelm,2020,Peak,10.8",
        "Forecast (MW)\nSubstation,Firm capacity,50% POE 2025/26\nelm,10,10.8\nNo. of substations,1,",
        'Circuit,Limit (kVA),Peak load (kVA)\nelm,"10,000","10,800"\noak,"12,000","9,000"',
        "Feeder,Year,Case,Peak (MW),Rating (MW)\nelm,2019,low,6,10\nelm,2019,high,6,10\nelm,2020,high,10.8,10",
    ],
)
def test_a_table_gets_a_catalog_that_finds_its_need(files, text):
    (files / "table.csv").write_text(text)
    study, _, written = start(files, timezone="UTC")
    assert [(key[0], mw) for key, mw in deficiencies(study).items()] == [("elm", 0.8)]
    assert all(word in written for word in ("revenue_requirement", "om_share", "inflation"))


def test_figures_that_are_left_out_are_named_and_numbers_of_feeders_are_completed(files):
    (files / "table.csv").write_text(
        "Substation,Feeder,Normal rating (MW),Winter emergency rating (MW),Peak (MW)\nAsh,1,5,9,6\nOak,1,5,9,4\n"
    )
    study, _, text = start(files)
    assert "# Not used: table.csv: `Winter emergency rating (MW)`" in text
    assert [key[0] for key in deficiencies(study)] == ["Ash 1"]


def test_it_is_said_when_a_models_own_shapes_are_replaced(files):
    pytest.importorskip("opendssdirect")
    (files / "fir.dss").write_text(
        "New Circuit.fir basekv=12.47 bus1=s\nNew Line.a bus1=s bus2=b1\n"
        f"New Loadshape.own npts=24 interval=1 mult=({' '.join(['0.5', '1'] * 12)})\n"
        "New Load.one bus1=b1 kv=12.47 kw=100 yearly=own\n"
    )
    pd.DataFrame({"time": year(2022)[:72], "load": wave(year(2022)[:72], 90)}).to_csv(files / "area.csv", index=False)
    assert "It replaces the load shapes that the model of fir has" in " ".join(start(files)[2].replace("#", "").split())


def test_a_folder_of_opendss_scripts_gives_its_master_and_meters(files):
    pytest.importorskip("opendssdirect")
    (files / "fir").mkdir()
    (files / "fir/Master.dss").write_text("New Circuit.fir basekv=12.47 bus1=s\nRedirect parts.dss\n")
    (files / "fir/parts.dss").write_text(
        "New Line.a bus1=s bus2=b1\nNew Line.b bus1=b1 bus2=b2\n"
        "New Load.one bus1=b1 kv=12.47 kw=100\nNew Load.two bus1=b2 kv=12.47 kw=100\n"
    )
    time = year(2022)[:72]
    pd.DataFrame({"time": time, "B1": wave(time, 90), "two": wave(time, 70)}).to_csv(files / "ami.csv", index=False)
    _, catalog, text = start(files)
    assert (list(catalog["feeders"]), catalog["defaults"]["load"]) == (["fir"], {"metered_kw": ["metered_kw"]})
    assert (catalog["study"]["start"], catalog["study"]["end"]) == ("2022-01-01 00:00", "2022-01-03 23:00")
    assert "Not used" not in text


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("absent.csv", None, "there is no file"),
        ("amps.csv", "feeder,rating (A),peak (A)\nA,400,380\n", "in amps, which needs a `kv`"),
        ("share.csv", "feeder,rating_kw,Loading (%)\nA,4000,95\n", "A percentage is none"),
        ("bare.csv", "feeder,rating_mw,Loading\nA,10,0.95\n", "a loading needs its unit: `Loading`"),
        ("mean.csv", "feeder,rating_mw,Average load (MW)\nA,10,5\n", "no column of peaks"),
        ("broken.json", "{", "broken.json"),
        ("load.csv", "time,mw\n2021-01-01 00:00,1\n2021-01-01 01:00,2\n", "no network and no table"),
    ],
)
def test_what_cannot_be_used_is_refused_and_nothing_is_written(files, name, text, said):
    if text:
        (files / name).write_text(text)
    with pytest.raises(LmvError, match=said):
        start(files, name)
    assert not (files.parent / "study").exists()


def test_the_command_starts_a_whole_utility_and_overwrites_nothing(reference_data, tmp_path):
    given = [reference_data / "reference/pge" / name for name in ("assets.csv", "forecast.csv", "load.csv")]
    study = Study(tmp_path)
    assert "Correct the guesses" in study.lmv("init", ".", "--from", *given, "--timezone", "America/Los_Angeles")
    catalog = load_catalog(study.catalog)
    assert (len(catalog.entries), catalog.study.year, catalog.study.horizon.years) == (2961, 2023, 5)
    assert "nothing was changed" in study.lmv("init", ".", "--from", given[0], code=2)
