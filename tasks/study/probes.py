"""Checking LMVs by phase with no adjoint: a small injection is moved up and down in OpenDSS, and the cost is read."""

from itertools import product

import numpy as np

from models.arrays import FloatArray
from models.network.interface import PricedHours
from models.network.phases.model import PhaseNetwork
from tasks.inputs.network.opendss.replay import replayer
from tasks.study.case import Case

TOLERANCE = 1e-3
SECONDARY_V = 1000.0
STEPS = (1e-3, 2e-4, 5e-3, 4e-5)  # shares of the import; the next is tried if a load or a tap met a limit on the way


def lmv_errors(case: Case, priced: PricedHours, size: FloatArray) -> list[float]:
    """Return the errors of the real and the reactive LMV at each phase's dearest site, as shares of `size`."""
    if not isinstance(network := case.network, PhaseNetwork):
        return []
    lmv, layout, penalties, errors = priced.lmv[..., 0], network.layout, priced.penalties, []
    primary = layout.site_nodes.base_v >= min(SECONDARY_V, layout.site_nodes.base_v.max())
    before = case.operate(priced.hours)

    def cost(der: FloatArray) -> float:
        """Return the hour's cost in OpenDSS, less a constant. Only limits that were passed before are priced."""
        if not opendss.solve(case.demand, int(priced.hours[0]), float(before.root_voltage_pu[0]), der):
            return np.nan
        amps, volts = opendss.flows()
        total = penalties.overload @ (amps ** (2 if penalties.squared else 1) * (before.overload_a[:, 0] > 0))
        if penalties.voltage is not None:
            total += penalties.voltage @ (np.sign(before.violation_pu[:, 0]) * volts)
        return float(total + priced.root_price[:, 0] @ opendss.imported())

    with replayer(network) as opendss:
        for phase, power in product(np.unique(layout.trunk_phase[primary]), range(2)):
            site = int(np.where(primary & (layout.trunk_phase == phase), np.abs(lmv[0]), -1.0).argmax())
            der, error = np.zeros(lmv.shape), np.nan
            for share in STEPS:
                der[power, site] = mw = share * max(float(np.hypot(*before.imported[:, 0])), 0.01)
                saving = (cost(-der) - cost(der)) / (2 * mw)
                error = np.fmin(error, abs(saving - lmv[power, site]) / size[power, site, 0])
                if error <= TOLERANCE:
                    break
            errors.append(float(error))
    return errors
