"""The later stages on an unbalanced feeder."""

import pytest

from lmv import HourStatus
from tests.support.opendss import BASES, TRUNK, OpenDss, written
from tests.support.studies import ROOT, evaluate, hourly

MAPLE = ROOT / "data/maple.dss"
RATED_A = {"getaway": 340, "main": 340, "ridge": 180}


def test_decide_sizes_der_on_the_overloaded_phase_and_opendss_agrees():
    resources = {"engine": {"kind": "fixed", "power_factor": 1.0, "cost": {"per_kw_year": 100}}}
    result = evaluate(MAPLE, (0.5, 1.0), project={"cost": 450000}, until="decide", resources=resources)
    size = result.decision.size_kw.swap_dims(node="node_name").squeeze().to_series()
    assert set(size.index[size > 1]) <= {"meadow", "orchard", "pond"}  # the laterals of phase b
    theirs = OpenDss(MAPLE, "batchedit regcontrol..* band=0.8")
    for bus, kw in size[size > 0].items():
        theirs.run(f"new generator.{bus} bus1={bus}.2 phases=1 kv=7.2 kw={kw} pf=1")
    theirs.run("solve")
    assert max(theirs.amps(f"line.{name}").max() / amps for name, amps in RATED_A.items()) == pytest.approx(
        1, abs=0.005
    )


SERVICE = """
new circuit.town basekv=12.47 bus1=source
new line.trunk bus1=source bus2=pole r1=2 x1=4 r0=4 x0=8 length=1 normamps=600
new load.town bus1=pole kv=12.47 kw=2500 pf=0.95 model=2
new transformer.service phases=1 buses=[pole.1 house.1] kvs=[7.2 0.24] kvas=[25 25] xhl=2 normhkva=25
new load.house phases=1 bus1=house.1 kv=0.24 kw=33 pf=1 model=2
set voltagebases=[12.47 0.416]
calcv
"""


SPARE = "new line.spare bus1=source bus2=pole r1=1.5 x1=3 r0=3 x0=6 length=1 normamps=600 enabled=no\n"


@pytest.mark.parametrize("more", [{}, {"contingencies": {"outages": ["trunk"], "switches": ["spare"]}}])
def test_a_service_with_no_price_is_relieved_at_the_house_and_not_through_the_voltage(tmp_path, more):
    """These loads rise with the voltage, so the house's LMV is below the price at the source."""
    scenarios = {"anywhere": {}, "far": {"nodes": ["pole"]}}
    result = evaluate(written(tmp_path, SERVICE + SPARE), scenarios=scenarios, **more)
    assert float(result.lmv.p_lmv.min()) < 40
    near, far = (result.procurement.sel(scenario=name).squeeze("time") for name in scenarios)
    deficiency_kw = 7.2 * float(result.scan.overload_a.max())
    assert (float(near.unrelieved_a), float(near.p_der_kw[-1])) == pytest.approx((0, deficiency_kw), rel=0.1)
    assert HourStatus(int(near.status)) not in (HourStatus.FREE_SIGN, HourStatus.UNRELIEVED)
    assert int(far.status) == HourStatus.UNRELIEVED
    assert float(abs(far.q_der_kvar).sum() + far.gross_der_kw) < 1


def test_der_that_one_voltage_bars_names_it_and_is_not_bought_to_move_a_regulator(reference_data):
    """One house has 256 A on one leg and 10 A on the other. DER on both lifts the idle leg above its limit."""
    master = reference_data / "inputs/opendss/ieee/8500-Node/Master-unbal.dss"
    resources = {"engine": {"kind": "pv", "profile": hourly(1.0), "reactive": False, "cost": {"per_kw_year": 100}}}
    result = evaluate(master, (1.0,), until="decide", project={"cost": 1e5, "divisible": False}, resources=resources)
    bus = int(result.lmv.node[result.lmv.node_name == "sx2767340c"].item())
    verdict = result.decision.attrs["scenarios"]["unconstrained"]["verdict"]
    assert verdict.startswith(f"DER cannot defer the project: the voltage at bus {bus} would be outside its limits.")
    assert float(result.decision.unmet_kw.squeeze()) < 20
    bought = result.procurement  # which has reactive power too
    assert result.decision.firm_kw.item() == pytest.approx(bought.gross_der_kw.item(), rel=0.3)  # on one leg, it can


TWO_NEEDS = f"""{TRUNK}New Line.short bus1=a bus2=mill linecode=oh3 length=0.01 units=km normamps=50
New Line.long bus1=a bus2=farm linecode=oh3 length=5 units=km normamps=50
New Load.mill bus1=mill kv=12.47 kw=2000 pf=1 model=2
New Load.farm bus1=farm kv=12.47 kw=1200 pf=1 model=2
{BASES}"""


def test_a_part_that_is_built_is_not_overloaded_again_by_the_voltage_of_der_elsewhere(tmp_path):
    """The mill's current rises with the voltage, and its line is rebuilt for just its peak."""
    bids = [{"name": "farm", "node": "farm", "kw": 500, "per_kw_year": 20}]
    result = evaluate(written(tmp_path, TWO_NEEDS), project={"cost": 5e5}, until="decide", bids=bids)
    assert (
        result.decision.attrs["scenarios"]["unconstrained"]["verdict"] == "DER is cheaper. Build only short (line:1)."
    )
    kw = result.decision.accepted_kw.item()
    theirs = OpenDss(tmp_path / "Master.dss", f"new generator.der bus1=farm kv=12.47 kw={kw} pf=1", "solve")
    assert theirs.amps("line.long").max() == pytest.approx(50, rel=1e-3)


CVR_SERVICE = """
new circuit.town basekv=12.47 bus1=source pu=0.961
new line.trunk bus1=source bus2=pole r1=1 x1=1 r0=4 x0=4 length=1 normamps=100
new load.town bus1=pole.2 phases=1 kv=7.2 kw=900 pf=1
new transformer.service phases=1 buses=[pole.3 house.1] kvs=[7.2 0.24] kvas=[25 25] xhl=2 %loadloss=1.45
new load.house bus1=house.1 phases=1 kv=0.24 kw=35 pf=0.93 model=4 cvrwatts=0.8 cvrvars=3
set voltagebases=[12.47 0.416]
calcvoltagebases
"""


def test_a_jump_in_a_loads_law_is_not_taken_for_harm_that_der_does(tmp_path):
    """Relief of one phase takes an overloaded service on another below `vminpu`, where its load draws 5% more."""
    master = written(tmp_path, CVR_SERVICE)
    bids = [{"name": "engine", "node": "pole", "phase": "b", "kw": 900, "per_kw_year": 1}]
    result = evaluate(master, project={"cost": 5e5}, scope="primary", voltage_pu=(0.9, 1.1), until="decide", bids=bids)
    before, kw = OpenDss(master, "solve").amps("transformer.service").max(), result.decision.accepted_kw.item()
    theirs = OpenDss(master, f"new generator.der bus1=pole.2 phases=1 kv=7.2 kw={kw} pf=1 vminpu=0.8", "solve")
    assert theirs.amps("line.trunk").max() == pytest.approx(100, rel=5e-3)
    assert theirs.amps("transformer.service").max() > 1.03 * before
