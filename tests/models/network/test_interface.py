"""The balanced model as the stages see it, against pandapower."""

import numpy as np
import pytest

from models.network.parts import Members
from tasks.stages.in_memory import build_context
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import hourly


def test_slopes_are_finite_differences_of_pandapower():
    settings = {"load": {"shape": hourly(0.5, 1.0)}, "price": 40, "root_voltage": 1.02}
    case, oracle, step = build_context(networks.substation(), settings, {}).case, Oracle(networks.substation()), 1e-4
    point, labels = case.operate(np.arange(2)), case.network.branches.label
    amps = point.current_slopes(np.arange(len(labels)), np.ones(len(labels), int))
    volts = point.voltage_slopes(np.arange(8), np.ones(8, int))
    for power, name in enumerate(("p_mw", "q_mvar")):
        for bus in (2, 4, 7):
            (less_a, less_pu), (more_a, more_pu) = (
                (solved.current_a[labels], solved.voltage_pu.copy())
                for solved in (oracle.solve(1.02, **{name: {bus: size}}) for size in (-step, step))
            )
            np.testing.assert_allclose(amps[power, bus], (more_a - less_a) / (2 * step), rtol=1e-4, atol=1e-4)
            np.testing.assert_allclose(volts[power, bus], (more_pu - less_pu) / (2 * step), rtol=1e-4, atol=1e-8)


def test_members_by_phase():
    members, values = Members(2, np.array([0, 0, 0, 1]), np.array([0, 1, 2, 1])), np.array([1.0, 2.0, 6.0, 4.0])
    assert [one(values).tolist() for one in (members.worst, members.total, members.mean)] == [[6, 4], [9, 4], [3, 4]]
    assert members.table(values)[1] == pytest.approx([np.nan, 4, np.nan], nan_ok=True)
    assert members.of_table(members.table(values)).tolist() == values.tolist()
    assert members.spread(np.array([9.0, 4.0])).tolist() == [3, 3, 3, 4]


def test_each_load_of_a_balanced_feeder_is_drawn_whole_at_its_bus():
    case = build_context(networks.substation(), {"load": {"shape": hourly(1.0)}, "price": 40}, {}).case
    shares, node = case.network.site_shares(case.demand).toarray(), case.network.buses.node
    assert shares.sum(axis=0).tolist() == [1] * len(case.demand.node)
    assert node[shares.argmax(axis=0)].tolist() == node[case.demand_bus].tolist()
