"""Designing small feeders, and solving what is exported in pandapower or OpenDSS alone."""

import numpy as np
import pandapower as pp

from models.design.changes import changed
from tasks.stages.design.designer import Designer
from tasks.stages.driver import StageDriver
from tasks.stages.in_memory import build_context
from tasks.study.design.export import network_file
from tests.support.studies import hourly

LINES = [
    {"kind": "line", "name": name, "ampacity_a": amps, "r_ohm_per_km": r, "x_ohm_per_km": x, "cost_per_km": cost}
    for name, amps, r, x, cost in (("middle", 530, 0.19, 0.39, 300_000), ("large", 900, 0.08, 0.35, 470_000))
]


def row(kind, cost, **columns):
    return {"kind": kind, "name": f"{kind} {columns.get('rating_kva', '')}".strip(), "cost": cost, **columns}


def study_of(net, equipment, load=(1.0,), until="design", **settings):
    """Return the context of a feeder whose stages have run, up to `until`."""
    results = {}
    context = build_context(
        net, {"load": {"shape": hourly(*load)}, "price": 40.0, "equipment": equipment} | settings, results
    )
    for stage in ("scan", "design", "mcc")[: 1 + ("scan", "design", "mcc").index(until)]:
        results[stage], figures = StageDriver(context, stage).run()
        results[stage].attrs = figures.attributes()
    return context


def offers_of(study):
    return Designer(study).offers.all()


def with_measures(study, inventory, measures, loading=1.0):
    """Return the changed network's operating point in every hour."""
    demand = study.case.demand
    network, node = changed(study.network, demand.node, inventory, measures, loading)
    return network.operate(demand._replace(node=node), np.arange(len(study.case.time)))


def measures_of(study):
    return [(part.measure.kind, part.asset_name or part.asset, part.measure.equipment) for part in study.design.parts]


def exported_net(study, scale=1.0):
    """Return the exported network, solved by pandapower."""
    name, text = network_file(study)
    assert name == "upgraded.json"
    net = pp.from_json_string(text)
    net.load["scaling"] *= scale
    pp.runpp(net, numba=False, init="dc", tolerance_mva=1e-9, run_control=scale != 1)
    return net


def holds(net, low=0.95, high=1.05):
    loading = np.nanmax([*net.res_line.loading_percent, *net.res_trafo.loading_percent])
    return loading <= 100 + 1e-3 and low - 1e-5 <= net.res_bus.vm_pu.min() and net.res_bus.vm_pu.max() <= high + 1e-5


def opendss_extremes(dss):
    """Return the lowest and highest voltage and the highest loading of a solved model, by OpenDSS's own figures."""
    assert dss.Solution.Converged()
    volts = np.array(dss.Circuit.AllBusMagPu())
    volts = volts[volts > 0.3]
    names, loading = dss.PDElements.AllNames(), np.array(dss.PDElements.AllPctNorm())
    return (
        volts.min(),
        volts.max(),
        loading[[name.lower().startswith(("line.", "transformer.")) for name in names]].max(),
    )
