"""An empty pandapower network. Making one takes longer than a year of power flow, so it is copied instead."""

import copy
from functools import cache
from typing import Any

import pandas as pd

from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.tables import Net


@cache
def _template() -> Net:
    return pandapower.create_empty_network()


def _copied(value: Any) -> Any:
    return {key: _copied(item) for key, item in value.items()} if isinstance(value, dict) else copy.copy(value)


def empty_network(**options: Any) -> Net:
    """A table with no rows has no values to share, so only its frame is copied."""
    net = copy.copy(_template())
    for key, value in net.items():
        net[key] = value.copy(deep=False) if isinstance(value, pd.DataFrame) else _copied(value)
    net.update(options)
    return net
