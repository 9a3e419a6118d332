import numpy as np
import pytest

from lmv import LmvError
from models.planning.mcc import allocated_cost, marginal_cost_of_capacity
from tests.support import networks
from tests.support.studies import evaluate, said


def upgrade(branch, cost=5000, added=50):
    return {"branch": branch, "cost": cost, "added_ampacity_a": added}


def three_overloads():
    net = networks.chain(amps=(110, 100, 50))
    net.line["length_km"] = [1.0, 2.0, 0.5]
    return net


def test_the_papers_feeder_1():
    mcc = marginal_cost_of_capacity(np.array([300e3, 100e3]), np.array([100, 35]), np.array([127, 4]), 0.15)
    assert mcc.round(3).tolist() == [3.543, 107.143]


def test_the_papers_feeder_2_with_its_erratum():
    overload_a, hours = np.array([97.5, 36.8, 28, 25.9, 40.3]), np.array([75, 75, 109, 87, 136])
    cost = allocated_cost(1e6, overload_a, np.array([0.1, 0.45, 0.12, 0.55, 0.15]))
    mcc = marginal_cost_of_capacity(cost, overload_a, hours, 0.15)
    assert mcc == pytest.approx([4.005, 18.023, 3.307, 18.98, 3.313], rel=1e-3)
    assert mcc[3] * 87 / 187 == pytest.approx(8.835, rel=1e-3)


def test_listed_upgrades_come_first_and_the_rest_share_the_cost():
    project = {"upgrades": [upgrade("line:0")], "cost": 9000}
    mcc = evaluate(three_overloads(), (1.0, 0.99), project=project, until="mcc", annualization=0.1).mcc
    weight = mcc.max_overload_a.values[1:] * [2.0, 0.5]
    assert mcc.allocated_cost.values == pytest.approx([5000, *(9000 * weight / weight.sum())])
    added = [50, *mcc.max_overload_a.values[1:]]
    assert mcc.mcc.values == pytest.approx(0.1 * mcc.allocated_cost.values / added / 2)
    assert mcc.attrs["annual_wires_cost"] == pytest.approx(1400)


def test_a_project_that_does_not_fit_the_overloads_is_warned_of(engine):
    project = {"upgrades": [upgrade("line:1", added=1), upgrade("line:0")]}
    result = evaluate(networks.chain(amps=(400, 100, 50)), project=project, engine=engine)
    assert said(result, "line:1 adds 1 A, less than its overload")
    assert said(result, "line:0 never overloads")
    assert said(result, "does not cover the overload of line:2")
    assert result.mcc.mcc.values.tolist() == [750, 0]
    assert result.mcc.attrs["annual_wires_cost"] == 750
    assert np.isfinite(result.lmv.p_lmv).all()
    assert result.procurement.unrelieved_a.item() == 0


def test_a_transformer_takes_no_share_by_length():
    result = evaluate(networks.substation(), until="mcc")
    assert result.mcc.allocated_cost.to_series().to_dict() == {"line:1": 1000, "trafo:0": 0, "trafo:1": 0}
    assert said(result, "does not cover", "trafo:0 and trafo:1")


def test_an_upgrade_of_a_branch_that_does_not_exist_is_refused():
    with pytest.raises(LmvError, match=r"no branch `line:11`\. Did you mean `line:1`"):
        evaluate(networks.chain(), project={"upgrades": [upgrade("line:11")]})


def test_several_years_are_averaged():
    one_year = [1.0, *[0.5] * 8759]
    one, two = (evaluate(networks.chain(), one_year * years) for years in (1, 2))
    assert two.mcc.mcc.item() == pytest.approx(one.mcc.mcc.item())
    assert two.procurement.attrs["scenarios"] == one.procurement.attrs["scenarios"]
    assert said(two, "2.00 years")
    assert not one.warnings
