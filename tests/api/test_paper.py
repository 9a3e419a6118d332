"""The demo against the paper's figures and findings, and the reference case against its expected files."""

import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from scripts.demo.year import synthetic_year
from tests.support.oracle import Oracle
from tests.support.studies import ROOT, Study, as_in_paper

pytestmark = pytest.mark.xdist_group("demo")


def test_the_demo_prints_verdicts_and_no_log_noise(demo):
    assert (demo.printed.count("DER is cheaper."), demo.printed.count("Wires are cheaper.")) == (3, 3)
    cost = pd.read_csv(demo.results / "summary.csv").real_der_cost[:2].min()
    assert f"DER would cost ${cost:,.0f} a year" in (demo.results / "report_files/feeder1.html").read_text()
    assert demo.printed.count("warning") == 2
    assert demo.printed.count("warning: feeder2: `root_voltage: highest` hides") == 1
    assert demo.printed.count("warning: baran: The search for the wires stopped early") == 1
    assert all(words in demo.printed for words in ("oberrhein-0", "No overload.", "Audit:", "maple"))
    assert not any(words in demo.printed for words in ("Flow run", "Task run", "Warning", "Traceback", "nan", "INFO"))
    assert "already holds" in demo.lmv("init", ".", code=2)


def test_the_papers_overloads_and_mcc_come_out_of_the_solver(demo):
    one, two = demo.open("feeder1", "mcc"), demo.open("feeder2", "mcc")
    assert one.hours_overloaded.values.tolist() == [127, 4]
    assert one.max_overload_a.values == pytest.approx([75, 9], abs=0.01)
    assert one.mcc.values.round(3).tolist() == [3.543, 107.143]
    assert two.branch_name.values.tolist() == ["5-6", "29-30", "30-31", "31-32", "6-36"]
    assert two.hours_overloaded.values.tolist() == [75, 75, 109, 87, 136]
    assert two.max_overload_a.values == pytest.approx([97.5, 36.8, 28, 25.9, 40.3], abs=0.01)
    assert two.mcc.values == pytest.approx([4.005, 18.023, 3.307, 18.98, 3.313], rel=1e-3)


@pytest.mark.parametrize("feeder", ["feeder1", "feeder2"])
def test_lmvs_step_up_just_below_an_overloaded_line_and_der_lands_there(demo, feeder):
    scan, lines = demo.open(feeder, "scan"), pp.from_json(str(demo.folder / f"data/{feeder}.json")).line
    peak = scan.import_kw.idxmax().values
    lmv, over = demo.open(feeder, "lmv").p_lmv.sel(time=peak).values, scan.overload_a.sel(time=peak).values > 0
    step = lmv[lines.to_bus] - lmv[lines.from_bus]
    assert step[over].min() > 2 * np.abs(step[~over]).max()
    energy = demo.open(feeder, "procurement").p_der_kw.sel(scenario="unconstrained").sum("time").values
    assert energy[lines.to_bus[scan.hours_overloaded.values > 0]].sum() > 0.9 * energy.sum()


def test_small_der_costs_far_more_and_der_beats_wires(demo):
    summary = pd.read_csv(demo.results / "summary.csv", index_col=["feeder", "scenario"])
    assert summary.der_cost["feeder1", "constrained"] > 1.8 * summary.der_cost["feeder1", "unconstrained"]
    paper = summary.loc[["feeder1", "feeder2"]]
    assert paper.annual_wires_cost.tolist() == [60_000, 60_000, 150_000]
    assert (paper.der_cost < paper.annual_wires_cost).all()
    assert demo.open("feeder1", "procurement").p_der_kw.sel(scenario="constrained").max() <= 40 + 1e-9


def test_the_demos_year_is_the_seeded_one():
    stored, made = pd.read_csv(ROOT / "data/synthetic_year.csv"), synthetic_year()
    np.testing.assert_allclose(stored[["lmp", "solar"]], made[["lmp", "solar"]], atol=0.006)
    assert stored.residential.corr(made.residential.reset_index(drop=True), method="spearman") > 0.99999


def test_the_reference_case(reference_data, tmp_path, on_server, one_worker):
    study = Study(
        shutil.copytree(reference_data / "reference/feeder2", tmp_path / "case", copy_function=shutil.copyfile)
    )
    study.folder.chmod(0o755)
    study.lmv("run")
    expected, mcc = pd.read_csv(study.folder / "expected_mcc.csv"), study.open("feeder2", "mcc")
    assert mcc.branch.values.tolist() == expected.branch.tolist()
    for name in ("hours_overloaded", "max_overload_a", "allocated_cost", "mcc"):
        np.testing.assert_allclose(mcc[name], expected[name], rtol=1e-4)
    expected = pd.read_csv(study.folder / "expected_lmv.csv", parse_dates=["time"], index_col=["time", "node"])
    for name, values in expected.items():
        np.testing.assert_allclose(study.open("feeder2", "lmv")[name].to_series()[expected.index], values, rtol=1e-4)
    bought = study.open("feeder2", "procurement")
    assert (bought.p_cost + bought.q_cost).sum("time").values == pytest.approx([49_945, 47_305], rel=0.01)

    net, load = (
        pp.from_json(str(study.folder / "network.json")),
        pd.read_csv(study.folder / "hourly.csv", index_col=0, parse_dates=True).zone_load_mw,
    )
    for time in bought.time.values[::40]:
        oracle = Oracle(net, load[time] / load.max())
        assert all(
            oracle.with_procurement(hour).overload_a.max() <= 0.1
            for hour in (bought.sel(time=time, scenario=name) for name in bought.scenario.values)
        )


def test_every_engine_takes_the_papers_feeder_2(engine):
    net, own = pp.from_json(str(ROOT / "data/feeder2.json")), {"voltage_pu": (0.95, 1.04), "price": (90, -5)}
    ours, native = as_in_paper(net, (1.0, 0.8), engine=engine, **own), as_in_paper(net, (1.0, 0.8), **own)
    np.testing.assert_allclose(ours.lmv.p_lmv, native.lmv.p_lmv, rtol=1e-4)
    assert ours.procurement.attrs["scenarios"]["unconstrained"]["der_cost"] == pytest.approx(
        native.procurement.attrs["scenarios"]["unconstrained"]["der_cost"], rel=5e-3
    )
