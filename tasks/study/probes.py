"""Checking LMVs by phase with no adjoint: a small injection is moved up and down in OpenDSS, and the cost is read."""

import numpy as np

from models.arrays import FloatArray
from models.network.interface import PricedHours
from models.network.phases.model import PhaseNetwork
from tasks.inputs.network.opendss.replay import Replayer, replayer
from tasks.study.case import Case

TOLERANCE = 1e-3
SECONDARY_V = 1000.0
STEPS = (1e-3, 2e-4, 5e-3, 4e-5)  # shares of the import; the next is tried if a load or a tap met a limit on the way


def lmv_errors(case: Case, priced: PricedHours, size: FloatArray) -> list[float]:
    """Return the errors of the real and the reactive LMV at each phase's dearest site, as shares of `size`."""
    if not isinstance(network := case.network, PhaseNetwork):
        return []
    lmv, layout, errors = priced.lmv[..., 0], network.layout, []
    primary = layout.site_nodes.base_v >= min(SECONDARY_V, layout.site_nodes.base_v.max())
    with replayer(network) as opendss:
        probe = _Probe(opendss, case, priced)
        for phase in np.unique(layout.trunk_phase[primary]):
            site = int(np.where(primary & (layout.trunk_phase == phase), np.abs(lmv[0]), -1.0).argmax())
            for power in range(2):
                error = np.nan
                for step in STEPS:
                    saving = probe.saving(power, site, step)
                    error = np.fmin(error, abs(saving - lmv[power, site]) / size[power, site, 0])
                    if error <= TOLERANCE:
                        break
                errors.append(float(error))
    return errors


class _Probe:
    def __init__(self, opendss: Replayer, case: Case, priced: PricedHours) -> None:
        self.opendss, self.case, self.priced, self.before = opendss, case, priced, case.operate(priced.hours)

    def saving(self, power: int, site: int, share: float) -> float:
        """Return what each MW or MVAr that is injected at a site saves in OpenDSS."""
        der = np.zeros((2, len(self.case.network.sites)))
        der[power, site] = mw = share * max(float(np.hypot(*self.before.imported[:, 0])), 0.01)
        return (self._cost(-der) - self._cost(der)) / (2 * mw)

    def _cost(self, der: FloatArray) -> float:
        """Return the hour's cost with this DER, less a constant. Only limits that were passed before are priced."""
        opendss, before, penalties = self.opendss, self.before, self.priced.penalties
        if not opendss.solve(self.case.demand, int(self.priced.hours[0]), float(before.root_voltage_pu[0]), der):
            return np.nan
        amps = opendss.current_a() ** (2 if penalties.squared else 1)
        cost = self.priced.root_price[:, 0] @ opendss.imported() + penalties.overload @ (
            amps * (before.overload_a[:, 0] > 0)
        )
        if penalties.voltage is not None:
            cost += penalties.voltage @ (np.sign(before.violation_pu[:, 0]) * opendss.voltage_pu())
        return float(cost)
