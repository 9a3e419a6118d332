import numpy as np
import pandapower as pp
import pytest

import lmv
from lmv import LmvError
from models.planning.mcc import allocated_cost, marginal_cost_of_capacity
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import evaluate, hourly, said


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


def trunk_and_tap():
    """A tap of 30 m overloads from the start, and the trunk of 3 km once the depot comes."""
    net = networks.chain(amps=(200, 400, 57))
    net.line["length_km"] = [3.0, 1.0, 0.03]
    depot = {"spot_loads": [{"bus": 1, "kw": 2500, "year": 2023}]}
    return net, {"load": depot, "horizon": {"years": 3, "growth": 0.0, "discount_rate": 0.07}, "project": {"cost": 3e6}}


def test_the_projects_cost_is_shared_once_among_the_lines_that_overload_in_any_year():
    net, settings = trunk_and_tap()
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(net, hourly(1.0), 40, until="value", **settings)
    pp.create_load(net, 1, 2.5)
    weight = Oracle(net).solve(1.0).overload_a[["line:0", "line:2"]] * [3.0, 0.03]
    trunk, tap = 3e6 * weight / weight.sum()
    assert result.mcc.capital_cost.isel(case=0).to_series().to_dict() == pytest.approx({"line:0": trunk, "line:2": tap})
    assert result.mcc.allocated_cost.to_series().to_dict() == pytest.approx({"line:2": tap})
    assert result.value.year_wires_cost.values == pytest.approx(0.15 * np.array([tap, tap, 3e6]))


def test_each_growth_case_shares_the_cost_among_its_own_overloads():
    cases = {"flat": {"growth": 0.0}, "fast": {"growth": 0.3}}
    horizon = {"years": 2, "cases": cases, "discount_rate": 0.07}
    result = evaluate(networks.chain(amps=(140, 100, 400)), horizon=horizon, until="value")
    flat, fast = result.mcc.capital_cost.values
    np.testing.assert_equal(flat, [np.nan, 1000])
    assert fast.sum() == pytest.approx(1000)
    assert result.value.case_wires_cost.values == pytest.approx(0.15 * np.array([[1000, fast[1]], [1000, 1000]]))


def test_an_estimated_transformer_is_bought_once_for_the_peak_of_the_last_year():
    net, settings = networks.substation(), {"until": "mcc", "unit_costs": {"trafo_per_mva": 4e4}}
    with pytest.warns(lmv.LmvWarning):
        mcc = lmv.evaluate(net, hourly(1), horizon={"years": 2, "growth": 0.1, "discount_rate": 0.07}, **settings).mcc
    peak_mva = 6.3 * Oracle(net, 1.1).solve(1.0).net.res_trafo.loading_percent[0] / 100
    assert mcc.allocated_cost.sel(branch="trafo:0") == pytest.approx(4e4 * peak_mva)
