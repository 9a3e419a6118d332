"""An empty pandapower network. Making one takes longer than a year of power flow, so it is copied instead."""

import copy
from functools import cache
from typing import Any

import pandapower

from tasks.inputs.network.tables import Net

_template = cache(pandapower.create_empty_network)


def empty_network(**options: Any) -> Net:
    net = copy.deepcopy(_template())
    net.update(options)
    return net
