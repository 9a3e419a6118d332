"""The later stages on an unbalanced feeder."""

import pytest

from tests.support.opendss import OpenDss
from tests.support.studies import ROOT, evaluate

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
