"""Names, bad rows, the order of rows, and the forecast of a bank."""

import pandapower as pp
import pandas as pd
import pytest

import lmv
from lmv import LmvError
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.references import find_bus
from tests.support import in_process
from tests.support.assets import contexts, deficiencies, lossless_net, table, tables
from tests.support.studies import evaluate

TWO = "feeder,rating_mw,peak_mw\nelm,6,7\noak,6,7\n"
BIDS = "name,feeder,node,resource,kw,per_kw_year,divisible,term_years\na,elm,elm,,100,5,,\n"
LIMITS = {"scenarios": {"table": {"limits": "limits.csv"}}}


def problems(study):
    return {entry.name: " ".join(entry.problems) for entry in load_catalog(study.catalog).entries}


def test_a_node_is_a_name_before_it_is_an_index(tmp_path):
    assets = "feeder,parent,rating_mw,peak_mw\nbank,,30,12\n01,bank,6,5\n02,bank,6,7\n1,BANK,6,1\n0042,,6,7\n"
    bids = "name,feeder,node,kw,per_kw_year\na,bank,02,900,20\nb,1,1,900,20\nc,0042,0042,900,20\n"
    study = tables(tmp_path, assets, bids_csv=bids)
    study.catalog.write_text(
        study.catalog.read_text().replace("shape: load", "shape: load\n    spot_loads: [{bus: 0042, kw: 1}]")
    )
    by_feeder = contexts(load_catalog(study.catalog))
    for context, names in ((by_feeder["bank"], ["02", "1"]), (by_feeder["0042"], ["0042"])):
        nodes = [bid.node for bid in context.settings.bids]
        labels = [find_bus(context.network, frozenset(), node, "") for node in nodes]
        assert context.network.buses.name[labels].tolist() == names
    assert by_feeder["0042"].settings.load.spot_loads[0].bus == "0042"
    with pytest.raises(LmvError, match=r"no bus is called `2`. Write `02`"):
        find_bus(by_feeder["bank"].network, frozenset(), "2", "")


@pytest.mark.parametrize("order", [1, -1])
def test_rows_are_joined_across_spellings_and_in_any_order(tmp_path, order):
    assets = ["pct,10,105%", "split,10,9", "Elm\u00a0Street,10,9", "a,10,9", "casey,10,9"]
    forecast = ["split,2022,,9.5,", "split,2022,,,8", "ＥＬＭ  street,2022,,12,", "a,2022,low,9.5,", "a,2022,high,12,"]
    forecast += ["casey,2022,high,9.5,", "casey,2023,High,12,"]
    study = tables(
        tmp_path,
        "\n".join(["feeder,rating_mw,peak_mw", *assets[::order]]),
        forecast_csv="\n".join(["feeder,year,case,peak_mw,rating_mw", *forecast[::order]]),
        bids_csv="name,feeder,node,kw,per_kw_year\nb,elm street,elm street,1,1\n",
    )
    in_both_years = {("split",): 1.5, ("Elm\u00a0Street",): 2, ("a", "high"): 2}
    needs = {(*key, year): mw for key, mw in in_both_years.items() for year in (2022, 2023)}
    assert deficiencies(study) == needs | {("casey", "high", 2023): 2}
    catalog = load_catalog(study.catalog)
    by_feeder = contexts(catalog)
    assert [list(by_feeder[name].futures) for name in ("a", "casey")] == [["high", "low"], ["high"]]
    elm = by_feeder["Elm\u00a0Street"]
    assert find_bus(elm.network, frozenset(), elm.settings.bids[0].node, "") == 1
    assert by_feeder["pct"].case.figures.lacking == "pct has no peak"
    assert "`peak_mw` is no number, and is taken for empty: pct (`105%`)" in catalog.warnings[0]


@pytest.mark.parametrize(
    ("top", "said"),
    [
        ({"assets": TWO + "OAK,6,5\n"}, "'OAK' and 'oak' are one name"),
        ({"assets": "feeder,rating_mw,peak_mw,shape\nelm,6,7,\noak,6,7,shopz\n"}, "no dataset `shopz`"),
        ({"assets": "feeder,rating_mw,peak_mw,Rating (A)\nelm,6,7,\noak,,7,400\n"}, "needs a `kv`"),
        (
            {"assets": "feeder,parent,rating_mw,peak_mw,network\nelm,,6,7,\nb,,9,9,b.dss\noak,b,3,2,\n"},
            "has a `network`",
        ),
        ({"forecast_csv": "feeder,year,peak_mw\nelm,2022,8\noak,2O22,9\n"}, "row 3, year: `2O22` is not a year"),
        ({"forecast_csv": "feeder,year,peak_mw\noak,2022,8\noak,,9\n"}, "row 3: there is no year"),
        ({"bids_csv": BIDS + "b,oak,oak,,100,TBD,,"}, "row 3 (b), per_kw_year: `TBD` is no number"),
        ({"bids_csv": BIDS + "b,oak,oak,,100,-5,,"}, "row 3 (b), per_kw_year"),
        ({"bids_csv": BIDS + "b,oak,oak,,100,,,"}, "the bid has no price"),
        ({"bids_csv": BIDS + "b,oak,oak,,100,5,maybe,"}, "`maybe` is not yes or no"),
        ({"bids_csv": BIDS + "b,oak,oak,,100,5,,0"}, "row 3 (b), term_years"),
        ({"bids_csv": BIDS + "b,oak,,,100,5,,"}, "row 3 (b), node"),
        ({"bids_csv": BIDS + "b,oak,oak,,1,5,,\nB,oak,oak,,1,5,,"}, "`B` has a row already"),
        ({"bids_csv": BIDS + "b,oak,oak,batery,100,5,,"}, "Did you mean `battery`"),
        ({"feeder_values_csv": "feeder,growth\nelm,0\noak,500%\n"}, "row oak: load.growth: should be less than"),
        ({"feeder_values_csv": "feeder,growth\nelm,0.02\noak,5\n"}, "`5` has no unit and is implausible"),
        ({"feeder_values_csv": "feeder,peak_mw\noak,2\noak,3\n"}, "row 3 (oak), feeder: `oak` has a row already"),
        ({"feeder_values_csv": "feeder,project_cost\noak,1,200\n"}, "has a value under no header"),
        ({"feeder_values_csv": 'feeder,project_cost\noak,"1,200"\n'}, "`1,200` may have a decimal or a thousands"),
        ({"feeder_values_csv": "feeder,price\noak,lmpp\n"}, "no dataset `lmpp`"),
        ({"limits_csv": "feeder,node,max_kw\nelm,elm,5\noak,oak,\n", "defaults": LIMITS}, "row 3 (oak), max_kw"),
        ({"limits_csv": "feeder,node,max_kw\nelm,elm,5\n", "defaults": LIMITS}, "no row for oak"),
    ],
)
def test_a_bad_row_fails_its_own_feeder_and_no_other(tmp_path, top, said):
    by_feeder = {name.lower(): text for name, text in problems(tables(tmp_path, **{"assets": TWO} | top)).items()}
    assert by_feeder["elm"] == ""
    assert said in by_feeder["oak"]


def test_a_run_goes_on_past_a_bad_row_and_takes_its_feeder_up_once_it_is_mended(tmp_path):
    study = tables(tmp_path, TWO, bids_csv=BIDS + "b,oak,oak,,100,TBD,,")
    assert list(in_process.run(study).failed) == ["oak"]
    assert [row["status"] for row in study.summary().values()] == ["ok", "failed"]
    in_process.edit(study, "bids.csv", "TBD", "5")
    assert list(in_process.run(study).ran) == ["oak"]


def test_a_file_with_only_its_header_has_no_rows(tmp_path):
    files = {
        "bids_csv": "name,feeder,node,kw,per_kw_year\n",
        "forecast_csv": "feeder,year,peak_mw\n",
        "feeder_values_csv": "feeder,peak_mw\n",
        "limits_csv": "node,max_kw\n",
    }
    assert problems(tables(tmp_path, TWO, defaults=LIMITS, **files)) == {"elm": "", "oak": ""}
    with pytest.raises(LmvError, match="no table of assets has a row"):
        problems(tables(tmp_path, "feeder,rating_mw,peak_mw\n"))


def test_bids_and_limits_have_units_too(tmp_path):
    bids = (
        "Name;Feeder;Bus;Size (MW);Price ($/kW-month);Price (c/kWh);First year;Term (years);Escalation (%);Min (MW)\n"
        "a;elm;elm;0,9;5;12;2022/23;3;2,5;0,1\nb;;elm;1;1;1;;;;\n"
    )
    limits = "Feeder,Node,Max (MW),Max (MVAr)\nELM,elm,0.5,0.2\noak,oak,1,\nash,ash,1,\n"
    catalog = load_catalog(tables(tmp_path, TWO, bids_csv=bids, limits_csv=limits, defaults=LIMITS).catalog)
    (bid,), limit = catalog.entries[0].settings.bids, catalog.entries[0].settings.scenarios["table"].limits["elm"]
    assert (bid.kw, bid.per_kw_year, bid.per_mwh, bid.min_kw) == (900, 60, 120, 100)
    assert (bid.first_year, bid.term_years, bid.escalation, limit.max_kw, limit.max_kvar) == (2022, 3, 0.025, 500, 200)
    assert "no feeder is named" in catalog.warnings[0]
    assert "no feeder is called ash" in catalog.warnings[1]


@pytest.mark.parametrize(
    ("top", "said"),
    [
        ({"bids_csv": "name,node,kw,per_kw_year\na,elm,1,1\n"}, "Fill in `feeder`"),
        ({"bids_csv": "name,feeder,node,kw,per_kw_year,fee\na,elm,elm,1,1,9\n"}, "`fee` would go unused"),
        ({"bids_csv": "name,feeder,node,Size (kVA),per_kw_year\na,elm,elm,1,1\n"}, "`kVA`, which cannot be"),
    ],
)
def test_a_fault_of_the_whole_table_is_an_error_of_the_catalog(tmp_path, top, said):
    with pytest.raises(LmvError, match=said):
        load_catalog(tables(tmp_path, TWO, **top).catalog)


@pytest.mark.parametrize("forecast", ["bank,2022,,10%\nbank,2023,,10%", "bank,2022,22,\nbank,2023,24.2,"])
def test_a_banks_forecast_reaches_its_feeders_with_or_without_a_model(tmp_path, forecast):
    assets = "feeder,parent,rating_mw,peak_mw,network\nbank,,30,20,\nkid,bank,6.2,6,\nmodel,bank,,6,model.json\n"
    study = tables(tmp_path, assets, forecast_csv=f"feeder,year,peak_mw,growth\n{forecast}\n")
    pp.to_json(lossless_net([(0, 6.2, 1)]), str(tmp_path / "model.json"))
    assert "has no row" not in " ".join(load_catalog(study.catalog).warnings)
    in_process.run(study, until="value"), in_process.run(study, only="report")
    needs = {(row["feeder"], row["year"]): float(row["peak_deficiency_kw"]) for row in table(study, "years.csv")}
    right = {(feeder, year): kw for feeder in ("bank", "model") for year, kw in (("2022", 400), ("2023", 1060))}
    assert needs == pytest.approx(right, abs=0.5)


def test_a_table_past_the_limit_is_refused_before_its_cells_are_read(tmp_path):
    study = tables(tmp_path, "feeder,parent,rating_mw\n" + "".join(f"f{k},bank,6\n" for k in range(100_001)))
    with pytest.raises(LmvError, match="more than 100,000 different names"):
        load_catalog(study.catalog)


def test_evaluate_takes_every_form_of_network(tmp_path):
    def peak_kw(net, **settings):
        return evaluate(net, (1.0, 0.5), until="scan", **settings).scan.import_kw.max().item()

    (tmp_path / "assets.csv").write_text("Circuit,Rating (kW),Peak (kW)\nelm,6000,7000\noak,6000,5000\n")
    (tmp_path / "lines.csv").write_text("from,to,r_ohm,x_ohm,ampacity_a\n0,1,0.001,0.001,100\n")
    (tmp_path / "loads.csv").write_text("node,p_kw,q_kvar\n1,2400,0\n")
    pp.to_json(lossless_net([(0, 6, 3)]), str(tmp_path / "ash.json"))
    assets = {"assets": tmp_path / "assets.csv", "columns": {"feeder": "Circuit"}}
    forecast = pd.DataFrame({"feeder": ["elm", "oak"], "year": 2021, "Peak (kW)": [1, 5500]})
    assert peak_kw(assets, feeder="OAK") == pytest.approx(5000)
    assert peak_kw(
        assets | {"assets": pd.read_csv(assets["assets"])}, feeder="oak", forecast=forecast
    ) == pytest.approx(5500)
    assert peak_kw({"lines": tmp_path / "lines.csv", "loads": tmp_path / "loads.csv", "kv": 12.47}) == pytest.approx(
        2400, abs=1
    )
    assert peak_kw(str(tmp_path / "*.json")) == pytest.approx(3000)
    with pytest.raises(lmv.LmvError, match=r"has 2 feeders. Name one with feeder="):
        peak_kw(assets)
