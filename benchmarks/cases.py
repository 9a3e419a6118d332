"""The feeders that are timed in memory."""

from functools import cache
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd

from benchmarks.synthetic import synthetic_feeder
from models.network.balanced.feeder import Feeder
from models.network.balanced.model import BalancedNetwork
from tasks.inputs.network.tables import Net
from tasks.stages.in_memory import build_context
from tasks.study.context import Context

DATA = Path(__file__).parents[1] / "data"


@cache
def year() -> pd.DataFrame:
    table = pd.read_csv(DATA / "synthetic_year.csv")
    return table.set_axis(pd.to_datetime(table.pop("time"), utc=True))


def feeder(nodes: int) -> tuple[Net, dict[str, Any]]:
    """A network and its settings: the demo's Feeder 1 for 88 nodes, and otherwise a synthetic one."""
    settings = {"load": {"shape": year().residential}, "price": year().lmp, "voltage_pu": (0.95, 1.04)}
    if nodes != 88:
        return synthetic_feeder(nodes, seed=nodes, overloaded=True), settings | {"project": {"cost": 500_000}}
    upgrades = [
        {"branch": "line:0", "cost": 300_000, "added_ampacity_a": 100},
        {"branch": "line:1", "cost": 100_000, "added_ampacity_a": 35},
    ]
    return pandapower.from_json(str(DATA / "feeder1.json")), settings | {
        "load": {"shape": year().residential, "classes": {"commercial": year().commercial}},
        "project": {"upgrades": upgrades},
        "scenarios": {"unconstrained": {}, "constrained": {"nodes": "loads", "max_kw": 40, "max_kvar": 40}},
    }


def with_capacitors(net: Net) -> Net:
    """Feeder 1 has its own. Any other gets two, which raise the voltage above the root's at light load."""
    if net.sgen.empty:
        pandapower.create_sgens(net, [len(net.bus) // 2, len(net.bus) - 1], p_mw=0.0, q_mvar=1.2)
    return net


def balanced(context: Context) -> Feeder:
    """The model behind the interface, for peers that are given the same equations."""
    assert isinstance(context.network, BalancedNetwork)
    return context.network.feeder


def ingested(net: Net, settings: dict[str, Any]) -> Context:
    return build_context(net, settings, {})
