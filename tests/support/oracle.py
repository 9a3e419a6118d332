"""Answers from pandapower alone, on the user's whole network. Nothing here uses the product's code."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd


class Oracle:
    def __init__(self, net, load=1.0, generation=1.0, ext_grid=None):
        self.net = copy.deepcopy(net)
        self.net.load[["p_mw", "q_mvar"]] *= load
        self.net.sgen["p_mw"] *= generation
        self.grid = self.net.ext_grid.index[0] if ext_grid is None else ext_grid
        self.probes = pd.Series(pp.create_sgens(self.net, self.net.bus.index, 0.0), self.net.bus.index)

    def solve(self, root_pu, p_mw=None, q_mvar=None):
        """Injections are by bus."""
        net = self.net
        net.ext_grid.loc[self.grid, "vm_pu"] = float(root_pu)
        for column, by_bus in (("p_mw", p_mw), ("q_mvar", q_mvar)):
            given = pd.Series(by_bus, dtype=float).reindex(self.probes.index, fill_value=0.0)
            net.sgen.loc[self.probes.to_numpy(), column] = given.to_numpy()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pp.runpp(net, numba=False, tolerance_mva=2e-10, max_iteration=40, calculate_voltage_angles=True)
        return self

    @property
    def current_a(self):
        net = self.net
        rated_a = 1e3 * net.trafo.sn_mva * net.trafo.parallel * net.trafo.df / (np.sqrt(3) * net.trafo.vn_hv_kv)
        parts = {"line": 1e3 * net.res_line.i_ka, "trafo": rated_a * net.res_trafo.loading_percent / 100}
        parts["switch"] = 1e3 * net.res_switch.i_ka[net.switch.z_ohm > 0]
        return pd.Series({f"{kind}:{index}": amps for kind, part in parts.items() for index, amps in part.items()})

    @property
    def overload_a(self):
        loading = {
            f"{kind}:{index}": percent
            for kind in ("line", "trafo")
            for index, percent in self.net[f"res_{kind}"].loading_percent.items()
        }
        return (self.current_a * (1 - 100 / pd.Series(loading))).clip(lower=0).fillna(0)

    @property
    def voltage_pu(self):
        return self.net.res_bus.vm_pu

    def highest(self, limit_pu, buses, guess, **injections):
        """Solve at the highest root voltage that keeps these buses within the limit, by the secant method."""
        root, slope, last = float(guess), 1.0, None
        for _ in range(20):
            excess = self.solve(root, **injections).voltage_pu[buses].max() - limit_pu
            if abs(excess) < 2e-13:
                break
            if last and excess != last[1]:
                slope = (excess - last[1]) / (root - last[0])
            last, root = (root, excess), root - excess / slope
        return self

    def cost(self, price, mcc, ratio=0.05):
        bought = self.net.res_ext_grid.loc[self.grid]
        return price * (bought.p_mw + ratio * bought.q_mvar) + (mcc * self.overload_a[mcc.index]).sum()

    def violation_pu(self, low, high):
        return (self.voltage_pu - self.voltage_pu.clip(low, high)).abs()

    def lmv(self, bus, price, mcc, solve, step=1e-4, also=lambda: 0.0):
        """Real and reactive, by central differences. `solve(**injections)` sets the operating point.

        `also()` is any further cost at that point.
        """

        def cost(power, size):
            return solve(**{power: {bus: size}}).cost(price, mcc) + also()

        return [(cost(power, -step) - cost(power, step)) / (2 * step) for power in ("p_mw", "q_mvar")]

    def with_procurement(self, hour):
        """`hour` is one scenario and one time of a procurement."""
        p_mw, q_mvar = (hour[name].to_series() / 1e3 for name in ("p_der_kw", "q_der_kvar"))
        return self.solve(hour.root_voltage_pu, p_mw, q_mvar)
