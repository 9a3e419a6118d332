"""A table of assets through a whole run: its files, its freshness, and each row failing alone."""

import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import lmv
from lmv.cli import app
from tasks.commands.plan import Selection
from tasks.commands.run import Watcher, open_run
from tasks.inputs.catalog.loader import load_catalog
from tests.support.assets import lossless_net, table, utility
from tests.support.in_process import edit, not_fresh, run
from tests.support.studies import Study


@pytest.fixture(scope="module")
def screened(tmp_path_factory):
    study = utility(tmp_path_factory.mktemp("utility"))
    assert not run(study).failed
    return study


@pytest.fixture
def again(screened, tmp_path):
    return Study(shutil.copytree(screened.folder, tmp_path / "again"))


def test_years_csv_has_each_asset_in_need_in_each_year(screened):
    found = {(row["asset"], int(row["year"])): float(row["peak_deficiency_kw"]) for row in table(screened, "years.csv")}
    expected = {("hot", 2021): 500, ("hot", 2022): 1000, ("late", 2023): 400, ("bank", 2023): 1000}
    north = {("north", year): 8200 * peak / 14 - 8000 for year, peak in {2021: 14, 2022: 15, 2023: 16}.items()}
    assert found == pytest.approx(expected | north)


def test_a_later_need_is_priced_and_decided(screened):
    late, (need,) = screened.summary()["late"], [row for row in table(screened, "years.csv") if row["asset"] == "late"]
    assert (late["hours_overloaded"], late["first_year_of_need"], late["network"]) == ("0", "2023", "none")
    assert late["verdict"].startswith("DER wins below 375 $/kW-year.")  # 150,000 a year for 400 kW
    assert (float(need["mcc"]), need["mcc_unit"]) == (pytest.approx(375 / 10), "$/kVA/h")


def test_bad_rows_are_listed_and_stop_no_other(screened):
    warnings = " ".join(load_catalog(screened.catalog).warnings)
    assert "quiet in 2022 and quiet in 2023" in warnings and "no feeder is called nobody" in warnings
    statuses = {name: row["status"] for name, row in screened.summary().items()}
    assert statuses == dict.fromkeys(["hot", "late", "quiet", "bank"], "ok") | {"unrated": "check data"}


def test_a_row_is_one_file_that_opens_like_any_result(screened):
    assert [path.name for path in (screened.results / "hot").iterdir()] == ["results.npz"]
    tree = lmv.open_results(screened.results)
    assert '"price":' in tree["hot/lmv"].settings
    assert tree["hot/lmv"].p_lmv.sizes == {"time": 14, "node": 2}
    assert float(tree["bank/decision"].firm_kw[0, 2]) == pytest.approx(8200 * 16 / 14 - 8000, rel=1e-3)


def test_the_workbook_has_the_filing_table_and_the_mw_at_each_price(screened):
    book = openpyxl.load_workbook(screened.results / "report.xlsx")
    header, *rows = book["Grid needs filing"].values
    filing = {row[1]: dict(zip(header, row, strict=True)) for row in rows}
    assert list(filing) == ["hot", "late", "quiet", "bank", "north", "south", "unrated"]
    wanted = ("Demand 2022", "Rating 2022", "Deficiency (MW) 2022", "Deficiency (%) 2022", "Rating 2023")
    assert [filing["hot"][key] for key in wanted] == [11, 10, 1, 10, 12]
    assert (filing["north"]["Fed from"], filing["late"]["First year of need"]) == ("bank", 2023)
    steps = list(book["Deferrable by price"].values)[1:]
    assert steps[0][0] == "hot" and steps[-1][4] == pytest.approx(1.1, rel=1e-3)


def test_a_run_under_way_offers_no_stale_figure_and_ends_with_the_whole_workbook(again):
    def sheets():
        return openpyxl.load_workbook(again.results / "report.xlsx").sheetnames

    whole = sheets()
    edit(again, "forecast.csv", "late,2023,10.4", "late,2023,10.8")
    with open_run(load_catalog(again.catalog), Selection(), Watcher()):
        assert again.summary()["late"]["status"] == "stale" and len(sheets()) == 3
    edit(again, "forecast.csv", "late,2023,10.8", "late,2023,10.4")
    assert not run(again).ran and sheets() == whole


def test_only_the_rows_that_changed_run_again(again):
    edit(again, "forecast.csv", "late,2023,10.4", "late,2023,10.8")
    edit(again, "assets.csv", "2000000", "2500000")
    assert not_fresh(again) == {"hot": "mcc: stale, project.cost changed", "late": "ingest: stale, forecast changed"}
    assert list(run(again, feeders=("hot",)).ran["hot"]) == ["mcc", "price", "procure", "value", "decide"]
    assert list(run(again).ran) == ["late"] and not not_fresh(again)


@pytest.mark.parametrize("place", [lambda data: 100, lambda data: data.rindex(b"stores.zip")], ids=["data", "name"])
def test_a_damaged_pack_is_made_again(again, place):
    pack = again.results / "hot/results.npz"
    data = bytearray(pack.read_bytes())
    data[place(data)] ^= 1
    pack.write_bytes(data)
    assert "damaged" in not_fresh(again)["hot"]
    assert list(run(again).ran) == ["hot"] and not not_fresh(again)


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-8] + bytes(8))])
def test_rows_share_their_load_shape_and_are_made_again_if_it_is_damaged(again, screened, spoil):
    (shape,) = (again.results / "load_shapes").iterdir()
    scan = lmv.open_results(again.results)["hot/scan"].to_dataset()
    spoil(shape)
    with pytest.raises(lmv.LmvError, match=r"load_shapes.*lost or damaged"):
        scan.import_kw.load()
    assert {"hot", "quiet"} <= not_fresh(again).keys()
    assert not run(again).failed and not not_fresh(again)
    assert lmv.open_results(again.results)["quiet/scan"].equals(lmv.open_results(screened.results)["quiet/scan"])


def test_a_load_shape_is_kept_only_while_a_row_follows_it(again):
    def shapes_after_a_change(*feeders):
        load = pd.read_csv(again.folder / "load.csv")
        load.iloc[0, 1] *= 0.9
        load.to_csv(again.folder / "load.csv", index=False)
        run(again, feeders=feeders, until="scan")
        return len(list((again.results / "load_shapes").iterdir()))

    assert [shapes_after_a_change("hot"), shapes_after_a_change()] == [2, 1]


def test_a_row_fails_alone(again):
    again.set("feeder_values", "values.csv")
    (again.folder / "values.csv").write_text("feeder,load.shape\nlate,zero\nhot,load\n")
    (again.folder / "zero.csv").write_text("time,load\n2021-07-01 00:00,0\n")
    again.set("datasets/zero", {"path": "zero.csv"})
    assert list(run(again, force=True).failed) == ["late"]
    assert (again.summary()["late"]["status"], again.summary()["hot"]["status"]) == ("failed", "ok")


def test_one_cell_moves_a_row_to_a_model_and_back(again):
    before, table_text = again.summary()["hot"], (again.folder / "assets.csv").read_text()
    again.save_network("hot", lossless_net([(0, 10, 1)]))
    again.set("feeders/system/root_voltage", 1.0)
    edit(again, "assets.csv", "cost\nhot,10,10.5,,2000000", "cost,network\nhot,10,10.5,,2000000,hot.json")
    run(again, feeders=("hot",))
    after = again.summary()["hot"]
    assert (after["network"], after["verdict"]) == ("model", before["verdict"])
    assert float(again.open("hot", "scan").import_kw.max()) == pytest.approx(10_500)
    (again.results / "hot/lmv.zarr/mine.txt").write_text("kept")
    (again.folder / "assets.csv").write_text(table_text)
    run(again, feeders=("hot",))
    assert sorted(path.name for path in (again.results / "hot").iterdir()) == ["lmv.kept1.zarr", "results.npz"]
    assert again.summary()["hot"]["network"] == "none"


def test_the_commands_work_on_one_row(again, monkeypatch):
    monkeypatch.chdir(again.folder)
    for command, words in {
        "status --feeder late": "fresh",
        "verify --feeder bank --hours 2": "All within tolerance",
        "export lmv --feeder hot --format csv": "export",
        "value battery --feeder hot --node hot": "$/kW-year",
    }.items():
        done = CliRunner().invoke(app, command.split())
        assert done.exit_code == 0 and words in done.output, (command, done.output, done.exception)
    assert (again.folder / "export/hot/lmv_by_time_node.csv").is_file()
