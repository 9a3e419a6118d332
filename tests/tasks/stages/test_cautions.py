import numpy as np
import pytest

from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import evaluate, said

LOAD = np.linspace(0.8, 1.0, 30)


def payment(trunk_margin_a, **settings):
    trunk_a = Oracle(networks.chain()).solve(1.0).current_a["line:0"] + trunk_margin_a
    net = networks.chain(amps=(trunk_a, 400, 40))
    result = evaluate(net, LOAD, project={"cost": 5e5}, root_voltage=1.0, **settings)
    return result, result.procurement.attrs["scenarios"]["unconstrained"]["der_cost"]


def test_the_cliff_of_the_mcc_is_named_and_one_count_of_hours_lowers_it():
    (clear, before), (grazing, after) = payment(0.02), payment(-0.02)
    assert after > 2 * before
    assert said(grazing, "line:0 overloads in only 1 hour", "mcc_hours: project")
    assert not said(clear, "mcc_hours")
    spread, paid = payment(-0.02, mcc_hours="project")
    mcc = spread.mcc
    np.testing.assert_allclose(mcc.mcc, 0.15 * mcc.allocated_cost / mcc.added_ampacity_a / len(LOAD))
    assert paid == pytest.approx(before, rel=0.1)
    assert not said(spread, "mcc_hours")
