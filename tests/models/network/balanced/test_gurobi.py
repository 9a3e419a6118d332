"""What only Gurobi can do wrong."""

import contextlib

import numpy as np
import pandapower as pp
import pytest

from lmv import HourStatus, LmvError
from models.status import SolvedBy
from tests.support import networks
from tests.support.studies import ROOT, evaluate

gurobipy = pytest.importorskip("gurobipy")


def test_a_model_too_large_for_the_licence_names_the_other_engines():
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as large:
        large.addVars(3000)
        with contextlib.suppress(gurobipy.GurobiError):
            large.optimize()
            pytest.skip("this licence has no size limit")
    with pytest.raises(
        LmvError, match=r"^This feeder is too large for the Gurobi licence, so [^.]*`native` or `highs`[^.]*\.$"
    ):
        evaluate(pp.from_json(str(ROOT / "data/feeder1.json")), engine="gurobi")


def test_no_licence_names_the_other_engines(study, on_server):
    (study.folder / "gurobi.lic").write_text("not a licence\n")
    printed = study.lmv(
        "run",
        "--engine",
        "gurobi",
        "--feeder",
        "hot",
        code=1,
        env={"GRB_LICENSE_FILE": str(study.folder / "gurobi.lic")},
    )
    assert "Gurobi has no valid licence here, so use the engine `native` or `highs`" in printed


@pytest.mark.parametrize("failures", [1, 1000])
def test_an_optimum_without_duals_is_retried_and_never_stored(monkeypatch, failures):
    calls = []

    class Unreliable(gurobipy.Model):
        def getAttr(self, name, *args):
            if name == "Pi" and len(calls) < failures:
                calls.append(name)
                raise gurobipy.GurobiError(10005, "Unable to retrieve attribute 'Pi'")
            return super().getAttr(name, *args)

    monkeypatch.setattr(gurobipy, "Model", Unreliable)
    result = evaluate(networks.chain(), engine="gurobi")
    if failures == 1:
        assert result.lmv.solved_by.item() > SolvedBy.SWEEP
        np.testing.assert_allclose(result.lmv.q_lmv, evaluate(networks.chain()).lmv.q_lmv, rtol=1e-4)
    else:
        assert result.lmv.status.item() == result.procurement.status.item() == HourStatus.SOLVER_FAILED
        assert result.lmv.p_lmv.isnull().all()
