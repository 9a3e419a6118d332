"""Opt3 on part of a feeder, against the same on the whole of it."""

import numpy as np
import pytest

from benchmarks.synthetic import synthetic_feeder
from models.network.balanced.engines import native, reduction
from models.network.balanced.engines.conic_model import ConicModel
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import evaluate

SCENARIOS = {
    "any": {},
    "free": {"reactive": "free"},
    "small": {"max_kw": 150, "max_kvar": 60},
}


@pytest.fixture(autouse=True)
def conic_solver_only(monkeypatch):
    monkeypatch.setattr(native, "solve_on_active_set", lambda problem: None)


@pytest.mark.parametrize("root", ["highest", "source"])
@pytest.mark.parametrize("seed", range(3))
def test_growing_gives_the_answer_of_the_whole_model(seed, root, monkeypatch):
    net = networks.random_tree(seed, 30, pv_share=0.2) if seed else synthetic_feeder(60, seed, overloaded=False)
    net.load["scaling"] *= 0.5 if seed else 1
    own = {"root_voltage": root, "voltage_pu": (0.95, 1.04)}
    networks.derate(net, evaluate(net, until="scan", **own).scan.peak_current_a.to_series(), seed)
    own["scenarios"] = SCENARIOS | {"far": {"nodes": net.load.bus[-4:].tolist()}}
    sizes, solve = [], ConicModel.solve
    monkeypatch.setattr(ConicModel, "solve", lambda model: sizes.append(model.problem.feeder.size) or solve(model))
    grown = evaluate(net, (1.0, 0.97), project={"cost": 3000}, **own).procurement
    assert min(sizes) < 15
    monkeypatch.setattr(reduction, "_grow", lambda problem: None)
    whole = evaluate(net, (1.0, 0.97), project={"cost": 3000}, **own).procurement
    np.testing.assert_allclose(grown.p_cost + grown.q_cost, whole.p_cost + whole.q_cost, rtol=1e-3)
    np.testing.assert_allclose(grown.unrelieved_a, whole.unrelieved_a, atol=0.02)
    for name in own["scenarios"]:
        bought = grown.sel(scenario=name).isel(time=0)
        assert Oracle(net).with_procurement(bought).overload_a.max() == pytest.approx(
            float(bought.unrelieved_a), abs=0.02
        )


def test_clearing_away_traces_does_not_undo_the_relief_on_a_large_feeder(monkeypatch):
    monkeypatch.setattr(reduction, "_grow", lambda problem: None)
    net = synthetic_feeder(3000, seed=3000, overloaded=True)
    bought = evaluate(net, project={"cost": 3000}, voltage_pu=(0.95, 1.04)).procurement.isel(scenario=0, time=0)
    assert Oracle(net).with_procurement(bought).overload_a.max() < 1e-3
