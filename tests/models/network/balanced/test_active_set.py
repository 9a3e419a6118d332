"""Opt3 on its active set, against the conic solver on the whole model."""

import numpy as np
import pytest

from benchmarks.synthetic import synthetic_feeder
from models.network.balanced.engines import native
from models.network.balanced.engines.active_set import solve_on_active_set
from models.network.balanced.engines.conic_model import ConicModel
from tests.support import networks
from tests.support.studies import evaluate

SCENARIOS = {
    "any": {},
    "free": {"reactive": "free"},
    "both": {"real": "both"},
    "small": {"max_kw": 150, "max_kvar": 60},
}


def problems(monkeypatch, net, **settings):
    """All that a study asks of this solver."""
    asked = []
    with monkeypatch.context() as patch:
        patch.setattr(native, "solve_on_active_set", lambda one: asked.append(one) or solve_on_active_set(one))
        evaluate(net, (1.0, 0.97), until="procure", **settings)
    return asked


def replayed(problem, dispatch):
    flows = problem.replay(dispatch.der, dispatch.root_v)
    losses = np.array([flows.P[0, 0], flows.Q[0, 0]]) - (problem.demand - dispatch.der).sum(axis=1)
    return flows, problem.loss_price @ losses + (problem.der_price * dispatch.der).sum()


def require_optimal(asked):
    """DER that may trade with itself leads far from the hour's flows, and is often left to the conic solver."""
    answered = feasible = 0
    for problem in asked:
        ours, theirs = solve_on_active_set(problem), ConicModel(problem).solve()
        feasible += theirs is not None and theirs.invented_mva < 1e-5
        if ours is None:
            continue
        answered += 1
        flows, cost = replayed(problem, ours)
        assert cost == pytest.approx(replayed(problem, theirs)[1], rel=2e-5)
        assert (ours.der >= problem.der_min).all() and (ours.der <= problem.der_max).all()
        assert (flows.current_a[:, 0] <= problem.ampacity_a + 1e-3).all()
        assert (flows.v[:, 0] >= problem.v_min - 1e-6).all() and (flows.v[:, 0] <= problem.v_max + 1e-6).all()
    assert answered >= feasible / 2 > 0


@pytest.mark.parametrize("root", ["highest", "source"])
@pytest.mark.parametrize("seed", range(4))
def test_overloads_are_relieved_at_the_cost_of_the_conic_model(seed, root, monkeypatch):
    net = networks.random_tree(seed, 30, pv_share=0.2) if seed else synthetic_feeder(60, seed, overloaded=False)
    net.load["scaling"] *= 0.5 if seed else 1
    own = {"root_voltage": root, "voltage_pu": (0.95, 1.04)}
    networks.derate(net, evaluate(net, until="scan", **own).scan.peak_current_a.to_series(), seed)
    own["scenarios"] = SCENARIOS | {"far": {"nodes": net.load.bus[-4:].tolist()}}
    require_optimal(problems(monkeypatch, net, project={"cost": 3000}, **own))


def test_low_voltages_are_lifted_at_the_cost_of_the_conic_model(monkeypatch):
    net = synthetic_feeder(40, seed=1, overloaded=False)
    own = {"root_voltage": "source", "voltage_pu": (0.98, 1.04), "scenarios": SCENARIOS}
    require_optimal(problems(monkeypatch, net, project={"voltage_cost": 3000}, **own))


def test_there_is_no_answer_without_a_proof(monkeypatch):
    net = synthetic_feeder(20, seed=1, overloaded=True)
    problem = problems(monkeypatch, net, project={"cost": 3000})[0]
    assert solve_on_active_set(problem)
    assert solve_on_active_set(problem._replace(der_max=np.minimum(problem.der_max, 1e-4))) is None
    # Losses that pay give the cones negative multipliers: the relaxation is then cheaper than any power flow.
    assert solve_on_active_set(problem._replace(loss_price=np.array([-1e5, -1e5]))) is None
