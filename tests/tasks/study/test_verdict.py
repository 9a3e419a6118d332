"""A verdict says "No overload." only where that is true. The figures are checked against pandapower."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

from tests.support import in_process, networks
from tests.support.oracle import Oracle
from tests.support.studies import Study

DAYS = "from 1 to 2 July 2021"
GROWING = {"years": 4, "growth": 0.02, "discount_rate": 0.07}


def roomy(amps=(400, 400, 400), ohm=0.3):
    net = networks.chain(amps=amps)
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = ohm
    return net


def with_pv(mw, amps=(400, 100, 400)):
    net = roomy(amps)
    pp.create_sgen(net, 3, mw, name="roof")
    return net


def with_battery():
    net = networks.chain()
    pp.create_storage(net, 3, -0.5, 2.0, name="cell")
    return net


def with_stranded_load(mw, net=None):
    net = net or roomy((400, 130, 400))
    networks.line(net, 3, bus := pp.create_bus(net, 12.5), in_service=False)
    pp.create_load(net, bus, mw)
    return net


def with_switch(in_ka):
    net = roomy()
    pp.create_switch(net, 1, 1, "l", in_ka=in_ka)
    return net


def with_service(kva=200):
    """A service transformer that carries about 300 kVA, and a low-voltage line whose far end sags."""
    net = roomy()
    near, far = pp.create_buses(net, 2, 0.4, name=["near", "far"])
    pp.create_transformer_from_parameters(net, 1, near, kva / 1e3, 12.5, 0.4, 1.0, 4.0, 0, 0)
    networks.line(net, near, far, 0.2, 0.08, amps=900, km=0.15)
    pp.create_load(net, far, 0.28, 0.05)
    return net


def with_tap_changer():
    net = with_service(kva=2000)
    net.trafo[["tap_side", "tap_neutral", "tap_pos", "tap_min", "tap_max", "tap_step_percent"]] = "hv", 0, 0, -2, 2, 2.5
    DiscreteTapControl(net, 0, 0.99, 1.01)
    return net


def behind_a_busbar():
    net = roomy()
    net.ext_grid["bus"] = pp.create_bus(net, 12.5)
    networks.line(net, 4, 0, km=0.001, amps=float("nan"))
    return net


def limited_to(percent):
    net = roomy((400, 130, 400))
    net.line["max_loading_percent"] = [100, percent, 100]
    return net


FEEDERS = {
    "quiet": (roomy(), {}),
    "near": (roomy((400, 108, 400)), {}),
    "near_highest": (roomy((400, 108, 400)), {"root_voltage": "highest"}),
    "later_highest": (roomy((400, 116, 400)), {"root_voltage": "highest", "horizon": GROWING}),
    "roomy_highest": (roomy(), {"root_voltage": "highest", "horizon": GROWING}),
    "sagging": (roomy(ohm=1.5), {}),
    "sagging_highest": (roomy(ohm=1.5), {"root_voltage": "highest"}),
    "sagging_and_hot": (roomy((400, 100, 400), ohm=1.5), {}),
    "sagging_later": (roomy(ohm=0.87), {"horizon": GROWING}),
    "sagging_if_fast": (roomy(ohm=0.87), {"horizon": GROWING | {"cases": {"flat": {"growth": 0}, "fast": {}}}}),
    "small_pv": (with_pv(0.5), {}),
    "small_pv_all_year": (with_pv(0.5), {"generation": {"shape": "constant"}}),
    "large_pv": (with_pv(4.5, (400, 130, 400)), {}),
    "battery": (with_battery(), {}),
    "unrated": (roomy([float("nan")] * 3), {}),
    "unrated_head": (roomy((float("nan"), 400, 400)), {}),
    "busbar": (behind_a_busbar(), {}),
    "stranded": (with_stranded_load(1.0), {}),
    "stranded_far": (with_stranded_load(1.0, roomy(ohm=0.8)), {}),
    "stranded_lamp": (with_stranded_load(0.001), {}),
    "limited": (limited_to(70), {}),
    "limited_but_rated": (limited_to(70), {"ampacity_a": {"line:1": 120}}),
    "weak_switch": (with_switch(0.1), {}),
    "weak_switch_waived": (with_switch(0.1), {"rated_switches": False}),
    "strong_switch": (with_switch(0.2), {}),
    "tap_changer": (with_tap_changer(), {}),
    "services": (with_service(), {"scope": "primary"}),
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("verdicts")).create()
    for name, (net, _) in FEEDERS.items():
        study.save_network(name, net)
    project = {"project": {"cost": 20000}}
    study.set("feeders", {name: {"network": f"{name}.json"} | project | more for name, (_, more) in FEEDERS.items()})
    assert not in_process.run(study).failed
    return study


def answer(study, feeder):
    row = study.summary()[feeder]
    return row["status"], row["verdict"]


def rows(study, table, feeder):
    return pd.read_csv(study.results / f"{table}.csv").query("feeder == @feeder")


def at_the_peak(feeder, load=1.0, generation=0.0):
    return Oracle(FEEDERS[feeder][0], load, generation).solve(1.0)


@pytest.mark.parametrize(
    "feeder",
    [
        *("quiet", "roomy_highest", "small_pv_all_year", "busbar", "stranded_lamp", "limited_but_rated"),
        *("weak_switch_waived", "strong_switch"),
    ],
)
def test_no_overload_names_its_short_period(stored, feeder):
    assert answer(stored, feeder) == ("ok", f"No overload {DAYS}.")


def test_a_whole_year_is_not_named(study):
    hours = pd.date_range("2021-01-01", periods=8760, freq="h", name="time")
    pd.Series(1.0 + hours.hour, hours, name="load").to_csv(study.folder / "load.csv")
    study.set("study", {"year": 2021})
    study.set("feeders", {"cool": {"network": "cool.json", "price": 40}})
    in_process.run(study)
    assert answer(study, "cool") == ("ok", "No overload.")


def test_later_years_are_not_vouched_for_until_they_are_studied(study):
    study.set("feeders/cool/horizon", GROWING)
    in_process.run(study, feeders=("cool",), until="procure")
    assert answer(study, "cool")[1].startswith("Not decided yet")


@pytest.mark.parametrize(("feeder", "rating_a"), [("near", 108), ("small_pv", 100), ("limited", 0.7 * 130)])
def test_an_overload_that_a_flattering_default_would_hide_is_found(stored, feeder, rating_a):
    (need,) = rows(stored, "needs", feeder).itertuples()
    assert need.peak_deficiency_a == pytest.approx(at_the_peak(feeder).current_a["line:1"] - rating_a)
    status, verdict = answer(stored, feeder)
    assert (status, verdict[:14]) == ("ok", "DER wins below")
    assert verdict.endswith(f"Only the hours {DAYS} are studied.")


def test_the_highest_root_voltage_names_what_it_hides_in_any_year(stored):
    now = at_the_peak("near_highest").current_a["line:1"] / 1.08
    later = at_the_peak("later_highest", 1.02**3).current_a["line:1"] / 1.16
    for feeder, hidden in {
        "near_highest": f"line:1 reaches {now:.1f}% of its rating in 2021",
        "later_highest": f"line:1 reaches {later:.1f}% of its rating in 2024",
        "sagging_highest": f"bus:3 falls to {at_the_peak('sagging').voltage_pu[3]:.3f} p.u. in 2021",
    }.items():
        assert answer(stored, feeder)[1] == (
            f"No overload {DAYS} at the highest root voltage. `root_voltage: highest` hides a need: "
            f"with the source at its own 1 p.u., {hidden}."
        )


@pytest.mark.parametrize(("feeder", "year", "load"), [("sagging", 2021, 1), ("sagging_later", 2023, 1.02**2)])
def test_an_undervoltage_in_any_year_is_a_need_that_asks_for_its_cost(stored, feeder, year, load):
    lowest = at_the_peak(feeder, load).voltage_pu[3]
    status, verdict = answer(stored, feeder)
    assert status == "needs cost"
    assert f"bus:3 falls to {lowest:.3f} p.u. in {year}. Give its cost as `project.voltage_cost`." in verdict
    (need,) = rows(stored, "needs", feeder).itertuples()
    assert (need.asset, need.need, need.peak_violation_pu) == ("bus:3", "undervoltage", pytest.approx(0.95 - lowest))
    assert rows(stored, "years", feeder).year.min() == year
    lifted = Oracle(FEEDERS[feeder][0], load).solve(1.0, {3: need.peak_deficiency_kw / 1e3})
    assert lifted.voltage_pu[3] == pytest.approx(0.95, abs=1e-6)


def test_an_undervoltage_of_another_growth_case_is_named_with_that_case(stored):
    status, verdict = answer(stored, "sagging_if_fast")
    assert status == "needs cost"
    assert verdict.startswith(f"No overload {DAYS} in flat, but a need in fast from 2023. Undervoltage: bus:3")


def test_an_overload_is_still_decided_beside_a_voltage_with_no_cost(stored):
    row = stored.summary()["sagging_and_hot"]
    assert row["status"] == "needs cost"
    assert "Undervoltage" in row["verdict"]
    assert float(row["firm_kw"]) > 0
    assert set(rows(stored, "needs", "sagging_and_hot").need) == {"overload", "undervoltage"}


@pytest.mark.parametrize(
    ("feeder", "words"),
    [
        ("large_pv", "roof has no shape, and at full output line:1 reaches"),
        ("battery", "cell discharges all year, and without it line:1 reaches"),
        ("unrated", "no branch has a rating"),
        ("unrated_head", "the head of the feeder, line:0, has no rating"),
        ("stranded", "1,000 kW of load has no supply and is left out, but could overload line:1"),
        ("stranded_far", "could cause an undervoltage"),
        ("weak_switch", "switch:0 may pass its rating"),
    ],
)
def test_what_could_be_a_need_but_was_not_checked_asks_for_data(stored, feeder, words):
    status, verdict = answer(stored, feeder)
    assert status == "check data"
    assert words in verdict
    assert "No overload" not in verdict


def test_unshaped_generation_is_tried_at_full_output_against_the_lightest_load(stored):
    loading = at_the_peak("large_pv", 0.7, 1.0).current_a["line:1"] / 1.3
    assert f"{loading:.1f}%" in answer(stored, "large_pv")[1]


def test_a_controller_that_is_not_run_is_named(stored):
    assert answer(stored, "tap_changer") == (
        "incomplete",
        "Incomplete: controller:0 (DiscreteTapControl) is not run, and could change the finding.",
    )


def test_violations_out_of_scope_are_counted_and_listed_but_are_no_needs(stored):
    assert answer(stored, "services") == (
        "ok",
        f"No overload on the primary {DAYS}. Out of scope, limits are violated at 1 branch and 1 bus.",
    )
    assert rows(stored, "needs", "services").empty
    listed, oracle = pd.read_excel(stored.results / "report.xlsx", "Out of scope"), at_the_peak("services")
    assert listed["Asset"].tolist() == ["trafo:0", "bus:5"]
    assert listed["Peak loading in that year (%)"][0] == pytest.approx(oracle.net.res_trafo.loading_percent[0])
    assert listed["Worst voltage in that year (p.u.)"][1] == pytest.approx(oracle.voltage_pu[5])
