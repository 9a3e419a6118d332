"""pandapower's solver makes arrays as long as the largest index, which a GIS puts in the hundreds of millions."""

import numpy as np
import pandas as pd

from tasks.inputs.network.tables import BUS_COLUMNS, Net


def number_from_zero(net: Net) -> pd.Index:
    """Give the net new tables, in which buses and sources go by their position. Returns the numbers that buses had."""
    numbers = net.bus.index
    for kind, columns in BUS_COLUMNS.items():
        if len(net[kind]):
            net[kind] = net[kind].assign(**{column: numbers.get_indexer(net[kind][column]) for column in columns})
    if len(switch := net.switch):
        net["switch"] = switch.assign(
            element=np.where(switch.et == "b", numbers.get_indexer(switch.element), switch.element)
        )
    for kind in ("bus", "ext_grid"):
        net[kind] = net[kind].set_axis(np.arange(len(net[kind])))
    return numbers
