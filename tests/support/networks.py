"""Small networks written for the tests."""

import numpy as np
import pandapower as pp

from tasks.inputs.network.empty import empty_network


def line(net, i, j, r=0.3, x=0.3, amps=400.0, km=1.0, c_nf=0.0, **more):
    return pp.create_line_from_parameters(net, i, j, km, r, x, c_nf, amps / 1e3, **more)


def chain(amps=(400, 100, 400), load_mw=(0.3, 1.0, 1.2)):
    """Root 0, then buses in a row at 12.5 kV. At nameplate, the second line carries about 105 A."""
    net = empty_network()
    pp.create_buses(net, len(amps) + 1, 12.5)
    pp.create_ext_grid(net, 0)
    for k, (rating, mw) in enumerate(zip(amps, load_mw, strict=True)):
        line(net, k, k + 1, amps=rating)
        pp.create_load(net, k + 1, mw, 0.4 * mw)
    return net


def exporting(pv_mw=3.2, r=0.3):
    """The chain with a PV plant at its end, whose export overloads the second line."""
    net = chain(load_mw=(0.3, 0.2, 0.3))
    net.line["r_ohm_per_km"] = r
    pp.create_sgen(net, 3, pv_mw)
    return net


def substation():
    """A tapped transformer, cables, a capacitor bank, parallel lines and an open tie. Three branches overload."""
    net = empty_network()
    pp.create_buses(net, 8, [110, 20, 20, 20, 20, 20, 20, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(
        net, 0, 1, 6.3, 110, 20, 0.4, 10, 9, 0.3, 150, tap_side="hv", tap_neutral=0, tap_step_percent=1.5,
        tap_pos=-3, tap_changer_type="Ratio",
    )  # fmt: skip
    line(net, 1, 2, 0.16, 0.12, 360, km=3, c_nf=270)
    line(net, 3, 2, 0.25, 0.13, 110, km=2, c_nf=250)
    line(net, 3, 4, 0.3, 0.35, 200, c_nf=10)
    line(net, 4, 3, 0.5, 0.2, 200, c_nf=200)
    line(net, 2, 5, 0.25, 0.13, 250, km=2, c_nf=250)
    pp.create_switch(net, 5, line(net, 4, 5, km=4, c_nf=250), "l", closed=False)
    pp.create_switch(net, 5, 6, "b")
    pp.create_transformer_from_parameters(net, 6, 7, 0.4, 20, 0.4, 1.2, 6, 1.0, 0.3, 150)
    pp.create_loads(net, [2, 3, 4, 5, 7], [1.0, 1.5, 2.6, 1.2, 0.42], [0.4, 0.6, 1.0, 0.3, 0.12])
    pp.create_shunt(net, 4, q_mvar=-0.6)
    return net


def random_tree(seed, size=10, pv_share=0.0):
    """Every kind of element that is modelled, under shuffled indices, with lines drawn either way."""
    rng = np.random.default_rng(seed)
    net = empty_network(sn_mva=float(rng.choice([1, 10])), f_hz=float(rng.choice([50, 60])))
    label, kv = [int(bus) for bus in rng.permutation(3 * size)[:size]], [20.0]
    spare = iter(int(index) for index in rng.permutation(10 * size))
    pp.create_bus(net, 20.0, index=label[0])
    pp.create_ext_grid(net, label[0], vm_pu=1.01)
    for j in range(1, size):
        i, kind = int(rng.integers(max(0, j - 3), j)), rng.random() if j > 1 else 1.0
        kv.append(30 - kv[i] if kind < 0.2 else kv[i])
        pp.create_bus(net, kv[j], index=label[j])
        ends = (label[i], label[j])[:: rng.choice([1, -1])]
        if kind < 0.2:
            _random_trafo(net, rng, *((label[i], label[j]) if kv[i] == 20 else (label[j], label[i])), next(spare))
        elif kind < 0.3:
            pp.create_switch(net, *ends, "b", z_ohm=float(rng.choice([0, 0.05])))
        else:
            for _ in range(1 + (kind < 0.4)):
                line(
                    net, *ends, rng.uniform(0.1, 0.5), rng.uniform(0.1, 0.4), km=rng.uniform(0.2, 2),
                    c_nf=rng.choice([0, 10, 300]), g_us_per_km=rng.choice([0, 1.0]), index=next(spare),
                    parallel=int(rng.choice([1, 1, 2])), df=rng.choice([1, 0.8]),
                )  # fmt: skip
        mw = rng.uniform(0.1, 0.7)
        pp.create_load(net, label[j], mw, mw * rng.uniform(0.1, 0.6), scaling=rng.uniform(0.6, 1.2))
        if rng.random() < 0.2:
            pp.create_shunt(net, label[j], -rng.uniform(0, 0.3), 0.002, vn_kv=kv[j] * 1.05, step=2, max_step=2)
        if rng.random() < 0.15:
            pp.create_storage(net, label[j], rng.uniform(-0.2, 0.2), 1.0, q_mvar=0.02, scaling=0.9)
    pp.create_load(net, label[-1], 50.0, in_service=False)
    for bus in rng.choice(label[1:], 2):
        pp.create_sgen(net, int(bus), pv_share * net.load.p_mw[:-1].sum() / 2 + 0.01, rng.uniform(0, 0.2))
    if len(same := [j for j in range(size - 1) if kv[j] == kv[-1]]):
        tie = line(net, label[-1], label[same[0]], km=3, c_nf=300, index=next(spare))
        pp.create_switch(net, label[int(rng.choice([-1, same[0]]))], tie, "l", closed=False)
    return net


def _random_trafo(net, rng, hv_bus, lv_bus, index):
    pp.create_transformer_from_parameters(
        net, hv_bus, lv_bus, 8.0, 20.0, rng.choice([10.0, 10.2]), 0.6, 6.0, rng.choice([0, 8.0]), rng.choice([0, 0.4]),
        tap_side=str(rng.choice(["hv", "lv"])), tap_neutral=0, tap_step_percent=1.0, tap_pos=int(rng.integers(-2, 3)),
        tap_step_degree=rng.choice([0, 20.0]), tap_changer_type="Ratio", parallel=int(rng.choice([1, 2])), df=0.9,
        index=index,
    )  # fmt: skip


def derate(net, current_a, seed, count=2):
    """Rate a few of the busier lines just below these currents (by label), so that they overload."""
    rng = np.random.default_rng(seed)
    lines = current_a[current_a.index.str.startswith("line")].nlargest(4)
    for label in rng.permutation(lines[lines > 8].index)[:count]:
        row = int(label.split(":")[1])
        each = net.line.df[row] * net.line.parallel[row]
        net.line.loc[row, "max_i_ka"] = lines[label] * rng.uniform(0.8, 0.95) / each / 1e3
    return net
