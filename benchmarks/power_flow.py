"""A year of power flow and of LMVs, against power-grid-model, pandapower and each other."""

import copy
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandapower
import power_grid_model as pgm

import lmv
from benchmarks import cases
from benchmarks.measuring import Row, at_most, faster, require_same, timed, timed_in_turn
from models.arrays import FloatArray, IntArray
from models.network.balanced.power_flow import Flows
from models.network.pricing import Penalties
from tasks.inputs.network.tables import Net
from tasks.stages.price import root_price
from tasks.stages.scan import rescanned
from tasks.study.context import Context

SIZES = (88, 1000)
SAMPLED_HOURS = 100
METHODS = ("iterative_current", "newton_raphson")  # its linear methods give another answer


def _flows(context: Context, hours: IntArray) -> Iterator[tuple[Flows, IntArray]]:
    for point, rows in context.points(hours):
        assert isinstance(point, Flows)
        yield point, rows


def year_of_flows(context: Context) -> FloatArray:
    """From the loads' profiles to every voltage and current. Returns each hour's lowest voltage and highest current."""
    hours = np.arange(len(context.case.time))
    return np.hstack(
        [[np.sqrt(flows.v.min(axis=0)), flows.current_a.max(axis=0)] for flows, _ in _flows(context, hours)]
    )


def _peer(net: Net, context: Context, root_pu: float) -> tuple[Any, dict[Any, Any]]:
    """The same network of lines in power-grid-model, and the year as its batch."""
    kind, line, count = pgm.ComponentType, net.line, len(net.bus)
    columns: dict[Any, dict[str, Any]] = {
        kind.node: {"id": np.arange(count), "u_rated": 1e3 * net.bus.vn_kv},
        kind.line: {
            "id": count + np.arange(len(line)),
            "from_node": line.from_bus,
            "to_node": line.to_bus,
            "from_status": 1,
            "to_status": 1,
            "r1": line.r_ohm_per_km * line.length_km,
            "x1": line.x_ohm_per_km * line.length_km,
            "c1": 1e-9 * line.c_nf_per_km * line.length_km,
            "tan1": 0.0,
        },
        kind.sym_load: {"id": 2 * count + np.arange(count), "node": np.arange(count), "status": 1, "type": 0},
        kind.source: {"id": [3 * count], "node": 0, "status": 1, "u_ref": root_pu, "sk": 1e20},
    }
    data = {name: pgm.initialize_array(pgm.DatasetType.input, name, len(own["id"])) for name, own in columns.items()}
    for name, own in columns.items():
        for column, values in own.items():
            data[name][column] = values
    p, q = (
        np.ascontiguousarray(1e6 * power[context.network.buses.node].T)
        for power in context.case.demand.at(slice(None), context.network.size)
    )
    return pgm.PowerGridModel(data, system_frequency=net.f_hz), {kind.sym_load: {"p_specified": p, "q_specified": q}}


def against_power_grid_model() -> Iterator[Row]:
    wanted: Any = {pgm.ComponentType.node: ["u_pu"], pgm.ComponentType.line: ["i_from", "i_to"]}
    for nodes in SIZES:
        net, settings = cases.feeder(nodes)
        context = cases.ingested(net, settings | {"root_voltage": 1.04})
        ours_s, _ = timed(partial(year_of_flows, context), 15)
        model, batch = _peer(net, context, 1.04)
        solve = partial(model.calculate_power_flow, update_data=batch, threading=-1, output_component_types=wanted)
        times = {method: timed(partial(solve, calculation_method=method), 3) for method in METHODS}
        method = min(times, key=lambda name: times[name][0])
        voltage, current = (times[method][1][name] for name in wanted)
        for flows, rows in _flows(context, np.arange(len(context.case.time))):
            require_same("Voltages", flows.voltage_pu.T, voltage["u_pu"][rows], atol=1e-7)
            require_same(
                "Currents", flows.current_a.T, np.maximum(current["i_from"][rows], current["i_to"][rows]), atol=1e-3
            )
        yield faster(
            f"Year of power flow, {nodes:,} nodes", f"power-grid-model, {method}", ours_s, times[method][0], 20
        )


def highest_root_voltage() -> Iterator[Row]:
    for nodes in SIZES:
        net, settings = cases.feeder(nodes)
        highest = cases.ingested(cases.with_capacitors(net), settings | {"root_voltage": "highest"})
        fixed = cases.ingested(net, settings | {"root_voltage": 1.04})
        hours, binding = np.arange(len(highest.case.time)), 0
        for flows, _ in _flows(highest, hours):
            require_same("The highest voltage and its limit", flows.voltage_pu.max(axis=0), 1.04, atol=1e-9)
            binding += int(np.count_nonzero(flows.binding))
        ours_s, fixed_s = timed_in_turn(partial(year_of_flows, highest), partial(year_of_flows, fixed), repeats=15)
        work = f"The same with `highest`, {nodes:,} nodes, binding in {binding / len(hours):.0%} of hours"
        yield at_most(work, "fixed root voltage", ours_s, fixed_s, 2)


def against_pandapower() -> Iterator[Row]:
    net, settings = cases.feeder(88)
    ours_s, result = timed(lambda: lmv.evaluate(net, until="scan", **settings), 10)
    year, theirs, seconds = cases.year(), copy.deepcopy(net), []
    for hour in range(0, len(year), len(year) // SAMPLED_HOURS):

        def solve(hour: int = hour) -> None:
            theirs.load["scaling"] = year.iloc[hour][net.load.type].to_numpy()
            theirs.ext_grid["vm_pu"] = result.scan.root_voltage_pu.to_numpy()[hour]
            pandapower.runpp(theirs)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds.append(timed(solve, 1)[0])
        require_same("Imports", result.scan.import_kw[hour], 1e3 * theirs.res_ext_grid.p_mw[0], atol=1e-3)
    theirs_s = float(np.mean(seconds[1:])) * len(year)  # its first call compiles
    yield faster(
        '`evaluate(until="scan")`, 88 nodes, from the pandapower network',
        "`runpp` hour by hour",
        ours_s,
        theirs_s,
        1000,
    )


def all_lmvs() -> Iterator[Row]:
    for nodes in SIZES:
        net, settings = cases.feeder(nodes)
        context, stored = cases.ingested(net, settings), lmv.evaluate(net, until="price", **settings)
        mcc = stored.mcc.mcc.to_series().reindex(context.network.branches.label, fill_value=0.0)  # type: ignore[union-attr]
        hours = np.arange(len(context.case.time))
        price = root_price(context, hours)

        def year_of_lmvs(
            context: Context = context, mcc: Any = mcc, price: Any = price, hours: Any = hours
        ) -> FloatArray:
            penalties = Penalties(mcc.to_numpy())
            return np.concatenate(
                [
                    context.engine.prices(rows, price[:, rows], penalties).lmv[0].max(axis=0)
                    for _, rows in context.in_blocks(hours)
                ]
            )

        overloaded = stored.scan.branches_overloaded.to_numpy() > 0
        require_same("LMVs", year_of_lmvs()[overloaded], stored.lmv.max_p_lmv, rtol=1e-9)  # type: ignore[union-attr]
        ours_s, scan_s = timed_in_turn(year_of_lmvs, partial(rescanned, context), repeats=15)
        yield at_most(f"LMVs for all hours, their power flow included, {nodes:,} nodes", "our scan", ours_s, scan_s, 2)
