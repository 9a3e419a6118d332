"""The stage `design`, from a table of equipment to measures with their years, the MCC and the exported network."""

import numpy as np
import pandapower as pp
import pytest

import lmv
from models.errors import LmvError
from tasks.inputs.network.empty import empty_network
from tasks.inputs.shipped import shipped
from tasks.study.design.export import network_file
from tasks.study.design.project import upgrade_rows
from tests.support import networks
from tests.support.designs import LINES, exported_net, holds, measures_of, opendss_extremes, row, study_of
from tests.support.opendss import BASES, CODES, OpenDss, written
from tests.support.studies import ALL_YEAR, evaluate, hourly

HORIZON = {"years": 6, "growth": 0.05, "discount_rate": 0.07}


def figures(study):
    return study.result("design").attrs


def in_opendss(study, master):
    """Return the lowest and highest voltage and the highest loading, once OpenDSS alone has solved the export."""
    name, text = network_file(study)
    return opendss_extremes(OpenDss(master, f'redirect "{written(master.parent, text, name)}"', "solve").dss)


def test_a_feeder_with_no_need_gets_no_measure():
    study = study_of(networks.chain(amps=(400, 400, 400)), LINES, until="mcc")
    assert (study.design.parts, figures(study)["project_cost"], study.voltage_cost) == ((), 0, None)


def test_the_mcc_is_equation_10_for_the_new_conductor():
    study = study_of(networks.chain(), LINES, (1.0, 0.5, 1.0), until="mcc")
    (upgrade,) = upgrade_rows(study.result("design"))
    assert (upgrade["asset"], upgrade["equipment"], upgrade["year"], upgrade["cost"]) == ("line:1", "middle", 2021, 3e5)
    assert upgrade["loading_after_percent"] == pytest.approx(upgrade["loading_before_percent"] * 100 / 530, rel=0.01)
    assert study.result("mcc").mcc.item() == pytest.approx(0.15 * 300_000 / (430 * 2))
    assert study.result("mcc").attrs["cost_basis"] == "designed"
    assert not figures(study)["public_costs"]


def test_a_project_goes_before_the_table():
    stated, both = (evaluate(networks.chain(), **more) for more in ({}, {"equipment": LINES}))
    assert both.design is None and both.mcc.mcc.equals(stated.mcc.mcc)


def test_each_measure_comes_in_the_year_that_first_needs_it_and_is_sized_for_the_last():
    """The second line carries 111 A and the first 126 A, which passes 140 A in the fourth year."""
    equipment = [{"kind": "line", "name": "thin", "ampacity_a": 185, "cost_per_km": 1e5}, *LINES]
    study = study_of(networks.chain(amps=(140, 100, 400)), equipment, horizon=HORIZON)
    rows = [(row["asset"], row["equipment"], row["year"]) for row in upgrade_rows(study.result("design"))]
    assert rows == [("line:1", "thin", 2021), ("line:0", "middle", 2024)]
    assert holds(exported_net(study, 1.05**5))


def test_growth_cases_share_the_equipment_and_have_their_own_years():
    horizon = {"years": 6, "discount_rate": 0.07, "cases": {"base": {"growth": 0.0}, "high": {"growth": 0.05}}}
    study = study_of(networks.chain(amps=(140, 100, 400)), LINES, until="mcc", horizon=horizon)
    assert {part.asset: part.need_year.tolist() for part in study.design.parts} == {"line:1": [0, 0], "line:0": [-1, 3]}
    assert figures(study)["project_cost"] == 300_000
    assert np.nansum(study.result("mcc").capital_cost, axis=1).tolist() == [300_000, 600_000]


def test_a_capacitor_shares_its_cost_among_the_overloads_that_it_cures():
    net = networks.chain(amps=(122, 107, 400))
    net.line["length_km"] = [1.0, 3.0, 1.0]
    study = study_of(net, [*LINES, row("capacitor", 9000, rating_kva=800)], until="mcc")
    assert [kind for kind, *_ in measures_of(study)] == ["capacitor"]
    mcc = study.result("mcc")
    weight = mcc.max_overload_a.to_numpy() * [1, 3]
    assert mcc.allocated_cost.to_numpy() == pytest.approx(9000 * weight / weight.sum())
    assert holds(exported_net(study))


def test_a_lower_set_point_cures_the_overvoltage_of_a_solar_plant():
    net = networks.exporting(r=1.2)
    net.line["max_i_ka"], net.ext_grid["vm_pu"] = 0.4, 1.01
    study = study_of(net, [*LINES, row("setting", 500)], until="mcc", generation=ALL_YEAR)
    (part,) = study.design.parts
    assert (part.measure.kind, study.voltage_cost) == ("setting", 500) and part.measure.size < 0
    assert holds(exported_net(study))


def test_what_no_equipment_cures_is_named_with_its_size_and_the_rest_is_designed():
    study = study_of(networks.chain(amps=(100, 100, 400)), [row("line", 1e5, ampacity_a=150)])
    assert [part.asset for part in study.design.parts] == ["line:1"]
    (unmet,) = figures(study)["unmet"]
    assert "line:0" in unmet and "3-phase overhead line of 158 A" in unmet


def test_a_line_of_unknown_length_is_not_free(tmp_path):
    line = "New Line.head bus1=sub bus2=a r1=0.2 x1=0.4 r0=0.5 x0=1.2 length=1 normamps=200\n"
    master = written(tmp_path, CODES + line + "New Load.town bus1=a kv=12.47 kw=5000 pf=0.95\n" + BASES)
    study = study_of(master, LINES)
    assert not study.design.parts and "no known length" in figures(study)["unmet"][0]
    assert figures(study_of(master, [row("line", 7000, ampacity_a=400)]))["project_cost"] == 7000


def test_a_large_feeder_is_designed_around_a_switch_that_cannot_be_rebuilt(tmp_path):
    switch = "New Line.head bus1=sub bus2=b0 switch=yes normamps=170\n"
    trunk = "".join(
        f"New Line.l{k} bus1=b{k - 1} bus2=b{k} linecode=oh3 length=0.002 units=km normamps={100 if k == 1 else 400}\n"
        for k in range(1, 2800)
    )
    master = written(tmp_path, CODES + switch + trunk + "New Load.town bus1=b2799 kv=12.47 kw=3800 pf=0.95\n" + BASES)
    study = study_of(master, [*LINES, row("regulator", 1e5, rating_kva=10_000)], rated_switches=True)
    assert measures_of(study) == [("line", "l1", "middle")]
    assert "(head)" in figures(study)["unmet"][0]


def test_a_cable_is_replaced_by_a_cable():
    net = networks.chain()
    net.line["type"] = "cs"
    cable = LINES[1] | {"name": "cable", "placement": "underground"}
    assert measures_of(study_of(net, [LINES[0] | {"placement": "overhead"}, cable]))[0][2] == "cable"


def test_the_design_holds_in_every_season():
    seasons = {"summer": {"months": [7], "ampacity_a": {"line:0": 110}}}
    study = study_of(networks.chain(amps=(400, 400, 400)), LINES, seasons=seasons)
    assert [part.asset for part in study.design.parts] == ["line:0"]


def two_feeders(neighbour_a=400.0):
    """Two sources with two loads each, and an open tie between their ends. The first head carries 145 A."""
    net = empty_network()
    pp.create_buses(net, 6, 12.5)
    for root, amps in ((0, 120), (3, neighbour_a)):
        pp.create_ext_grid(net, root)
        networks.line(net, root, root + 1, amps=amps)
        networks.line(net, root + 1, root + 2)
        pp.create_loads(net, [root + 1, root + 2], [2.0, 1.0], [0.6, 0.3])
    networks.line(net, 2, 5, in_service=False)
    return net


def test_the_design_holds_in_every_outage():
    net = two_feeders(neighbour_a=250)
    net.line.loc[0, "max_i_ka"] = 0.4
    study = study_of(net, LINES, ext_grid=0, contingencies={"outages": ["line:0"], "switches": "lines"})
    assert [part.asset for part in study.design.parts] == ["line:2"]  # the neighbour's head, which then carries both
    assert not study.design.built(frozenset({0})).operate(np.arange(1)).overload_a.any()


@pytest.mark.parametrize(
    ("neighbour_a", "more", "kind"), [(400, {}, "transfer"), (180, {}, "line"), (200, {"horizon": HORIZON}, "line")]
)
def test_load_moves_over_a_tie_only_within_the_neighbours_limits(neighbour_a, more, kind):
    study = study_of(two_feeders(neighbour_a), [*LINES, row("transfer", 5000)], ext_grid=0, **more)
    assert [measure[0] for measure in measures_of(study)] == [kind]
    assert holds(exported_net(study))


@pytest.mark.parametrize("open_at", ["a switch", "both ends"])
def test_load_moves_to_another_circuit_of_the_same_source(open_at):
    net = two_feeders()
    net.ext_grid, net.line["c_nf_per_km"] = net.ext_grid[:1], 250.0
    pp.create_switch(net, 0, 3, "b")
    pp.create_switch(net, 1, 1, "l")
    pp.create_switch(net, 5, 4, "l", closed=False)
    net.line.loc[4, "in_service"] = open_at == "a switch"
    if open_at == "both ends":
        net.switch = net.switch[:0]
        networks.line(net, 0, 3, km=0.1)
    study = study_of(net, [*LINES, row("transfer", 5000)])
    assert measures_of(study) == [("transfer", "line:1", "transfer")]
    ours, theirs = study.design.built(frozenset({0})).operate(np.arange(1)), exported_net(study)
    assert holds(theirs) and ours.voltage_pu[:, 0] == pytest.approx(theirs.res_bus.vm_pu, abs=1e-7)


def test_a_new_feeder_takes_over_a_subtree_where_that_is_cheaper_than_the_trunk():
    net = networks.chain(amps=(100, 100, 100, 400), load_mw=(0.3, 0.3, 0.3, 1.9))
    study = study_of(net, [*LINES, row("feeder", 2e5, ampacity_a=400, cost_per_km=5e4)], until="mcc")
    assert measures_of(study) == [("feeder", "line:2", "feeder")]
    assert float(study.result("mcc").allocated_cost.sum()) == pytest.approx(350_000)
    assert holds(exported_net(study))


def test_assets_with_no_model_get_feeders_and_banks():
    rows = [
        {"feeder": "North", "rating_mw": 20, "peak_mw": 21},
        {"feeder": "N1", "parent": "North", "rating_mw": 10, "peak_mw": 12},
        {"feeder": "N2", "parent": "North", "rating_mw": 12, "peak_mw": 9},
    ]
    equipment = [row("feeder", 7e6, rating_kva=4000), row("bank", 17e6, rating_kva=30_000)]
    study = study_of({"assets": rows}, equipment, until="mcc", horizon=HORIZON)
    years = [(row["kind"], row["asset"], row["year"]) for row in upgrade_rows(study.result("design"))]
    assert sorted(years) == [("bank", "North", 2021), ("feeder", "N1", 2021), ("feeder", "N1", 2023)]
    with pytest.raises(LmvError, match="no network model"):
        network_file(study)


def test_a_bank_is_added_for_its_firm_rating():
    bank = {"rating_mw": 40, "firm_rating_mw": 20, "peak_mw": 25}
    study = study_of(bank, [row("feeder", 7e6, rating_kva=10_000), row("bank", 17e6, rating_kva=30_000)])
    assert [kind for kind, *_ in measures_of(study)] == ["bank"]
    assert study.design.built(frozenset({0})).states[1].branches.ampacity_a == pytest.approx(
        study.network.branches.ampacity_a
    )


LATERALS = (
    CODES
    + """New Linecode.one nphases=1 rmatrix=[0.5] xmatrix=[0.5] cmatrix=[0] units=km normamps=200
New Line.trunk bus1=sub bus2=a linecode=oh3 length=0.5 units=km
New "Line.west! (old)" phases=1 bus1=a.1 bus2="w b.1" linecode=one length=0.3 units=km
New Load.west bus1="w b.1" phases=1 kv=7.2 kw=700 pf=0.98
New Load.a bus1=a.1 phases=1 kv=7.2 kw=1600 pf=0.98
New Load.b bus1=a.2 phases=1 kv=7.2 kw=1700 pf=0.98
New Load.c bus1=a.3 phases=1 kv=7.2 kw=900 pf=0.98
"""
    + BASES
)


def test_a_lateral_moves_to_the_lightest_phase_and_its_name_stays_a_name(tmp_path):
    master = written(tmp_path, LATERALS)
    study = study_of(master, [*LINES, row("phase_swap", 2000) | {"name": "swap\nclear"}])
    (part,) = study.design.parts
    assert (part.asset_name, part.measure.action) == ("west! (old)", "move the lateral from phase a to phase c")
    assert in_opendss(study, master)[2] <= 100 < opendss_extremes(OpenDss(master, "solve").dss)[2]


def test_a_balanced_regulator_follows_the_load():
    """No fixed tap would do, as the far end swings by more than the limits allow."""
    net = networks.chain(amps=(400, 400, 400), load_mw=(0.2, 0.2, 2.6))
    net.line["length_km"], net.ext_grid["vm_pu"] = [7.0, 5.0, 5.0], 1.04
    study = study_of(net, [*LINES, row("regulator", 1e5, rating_kva=10_000)], (0.05, 1.0))
    assert np.ptp(study.case.operate(np.arange(2)).voltage_pu[-1]) > 0.1
    assert [kind for kind, *_ in measures_of(study)] == ["regulator"]
    assert holds(exported_net(study)) and holds(exported_net(study, 0.05))


LONG = CODES + "".join(
    f"New Line.l{k} bus1={f'b{k - 1}' if k else 'sub'} bus2=b{k} linecode=oh3 length=4 units=km\n"
    f"New Load.d{k} bus1=b{k} kv=12.47 kw=520 pf=0.9 vminpu=0.7\n"
    for k in range(5)
)


@pytest.mark.parametrize("regulators", ["centre", "steps"])
def test_a_new_regulator_holds_by_phase_at_light_and_heavy_load(regulators, tmp_path):
    master = written(tmp_path, LONG + "New Load.odd bus1=b3.2 phases=1 kv=7.2 kw=100 vminpu=0.7\n" + BASES)
    study = study_of(master, [*LINES, row("regulator", 1e5, rating_kva=10_000)], (0.2, 1.0), regulators=regulators)
    assert [kind for kind, *_ in measures_of(study)] == ["regulator"]
    low, high, _ = in_opendss(study, master)
    assert opendss_extremes(OpenDss(master, "solve").dss)[0] < 0.93 and 0.95 <= low < high <= 1.05


def test_load_moves_over_a_tie_by_phase(tmp_path):
    lines = [("a", "sub", "a"), ("b", "a", "b"), ("c", "sub", "c"), ("tie", "c", "b")]
    text = CODES + "".join(
        f"New Line.{name} bus1={i} bus2={j} linecode=oh3 length=1 units=km\n" for name, i, j in lines
    )
    text += "".join(
        f"New Load.{bus} bus1={bus} kv=12.47 kw={kw} pf=0.98\n"
        for bus, kw in zip("abc", (4000, 3000, 500), strict=True)
    )
    master = written(tmp_path, text + "Open Line.tie term=2\n" + BASES)
    study = study_of(master, [*LINES, row("transfer", 5000)])
    assert measures_of(study) == [("transfer", "b", "transfer")]
    assert in_opendss(study, master)[2] == pytest.approx(
        100 * study.with_parts(np.ones(1, bool)).case.operate(np.arange(1)).extremes.max_loading[0], rel=1e-3
    )


def test_a_bare_model_and_the_public_costs_end_in_a_break_even_price():
    net, costs = networks.chain(amps=(400, 90, 400)), shipped("data/public_costs.csv")
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(net, hourly(1.0), 40.0, equipment=costs, until="decide")
    assert result.design.attrs["public_costs"]
    assert "DER wins below" in result.decision.attrs["scenarios"]["unconstrained"]["verdict"]
