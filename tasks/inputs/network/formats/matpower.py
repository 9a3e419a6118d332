"""A MATPOWER case, from `.m` or `.mat`. Buses keep their numbers."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from models.arrays import FloatArray
from models.errors import LmvError, listing
from tasks.inputs import limits
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.formats.matlab import read_case
from tasks.inputs.network.links import ROOT_3, UNRATED_KA
from tasks.inputs.network.tables import Net
from tasks.inputs.tabular.text import decode

WIDTHS = {"bus": 13, "gen": 8, "branch": 11}
PV, REFERENCE, ISOLATED = 2, 3, 4


def read_matpower(path: Path) -> Net:
    data = limits.read_bytes(path)
    case = _saved_case(data) if path.suffix.lower() == ".mat" else read_case(decode(data, path.name))
    if missing := [name for name in ("baseMVA", *WIDTHS) if name not in case]:
        raise LmvError(f"It is not a MATPOWER case: it has no {listing(missing)}. Save one with savecase.")
    bus, gen, branch = (np.array(case[name], float, ndmin=2) for name in WIDTHS)
    for (name, width), matrix in zip(WIDTHS.items(), (bus, gen, branch), strict=True):
        if matrix.shape[1] < width:
            raise LmvError(f"mpc.{name} has {matrix.shape[1]} columns, and needs {width}. Save the case with savecase.")
    if "dcline" in case and np.size(case["dcline"]):
        raise LmvError("mpc.dcline: DC lines are not modelled. Remove them.")
    if not (bus[:, 9] > 0).all():
        raise LmvError("A bus has no BASE_KV, so currents cannot be given in amps. Enter each bus's voltage in kV.")
    if len(np.unique(bus[:, 0])) < len(bus) or not np.isin([*gen[:, 0], *branch[:, :2].ravel()], bus[:, 0]).all():
        raise LmvError("A bus number is used twice, or a branch or generator is at one that mpc.bus lacks. Correct it.")

    base_mva, number = float(np.asarray(case["baseMVA"]).item()), bus[:, 0].astype(int)
    net = empty_network(sn_mva=base_mva)
    names = list(map(str, case["bus_name"] if len(case.get("bus_name", ())) == len(bus) else number))
    pandapower.create_buses(net, len(bus), bus[:, 9], index=number, name=names, in_service=bus[:, 1] != ISOLATED)
    net.bus["max_vm_pu"], net.bus["min_vm_pu"] = bus[:, 11], bus[:, 12]
    if (loaded := bus[:, 2:4].any(axis=1)).any():
        pandapower.create_loads(net, number[loaded], bus[loaded, 2], bus[loaded, 3])
    if (shunted := bus[:, 4:6].any(axis=1)).any():
        pandapower.create_shunts(net, number[shunted], q_mvar=-bus[shunted, 5], p_mw=bus[shunted, 4])
    _add_generators(net, gen[gen[:, 7] > 0], dict(zip(number.tolist(), bus[:, 1], strict=True)))
    _add_branches(net, branch, base_mva)
    return net


def _saved_case(data: bytes) -> dict[str, Any]:
    try:
        limits.refuse_size("It", sum(8 * int(np.prod(shape)) for _, shape, _ in scipy.io.whosmat(io.BytesIO(data))))
        saved = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    except LmvError:
        raise
    except Exception as error:
        raise LmvError(f"It cannot be read ({error}). In MATLAB, save it with the option -v7.") from None
    return next((value for value in saved.values() if isinstance(value, dict) and "bus" in value), saved)


def _add_generators(net: Net, gen: FloatArray, bus_type: dict[int, float]) -> None:
    for row in gen:
        at = int(row[0])
        if bus_type[at] == REFERENCE:
            if at not in net.ext_grid.bus.to_numpy():
                pandapower.create_ext_grid(net, at, vm_pu=row[5])
        elif bus_type[at] == PV:
            raise LmvError(
                f"The generator at bus {at} controls its voltage, which is not modelled. Give that bus the type 1."
            )
        else:
            pandapower.create_sgen(net, at, row[1], row[2])


def _add_branches(net: Net, branch: FloatArray, base_mva: float) -> None:
    """A line's index is its row of mpc.branch, counted from 0, and so is a transformer's."""
    start, end = branch[:, 0].astype(int), branch[:, 1].astype(int)
    r, x, b, rating_mva, tap, shift, status = branch[:, [2, 3, 4, 5, 8, 9, 10]].T
    kv, end_kv = (net.bus.vn_kv.loc[buses].to_numpy() for buses in (start, end))
    names, tap = np.array([f"{i}-{j}" for i, j in zip(start, end, strict=True)], object), np.where(tap == 0, 1, tap)
    ohm, is_line = kv**2 / base_mva, (kv == end_kv) & (tap == 1) & (shift == 0)
    if (k := np.flatnonzero(is_line)).size:
        c_nf = 1e9 * b / ohm / (2 * np.pi * net.f_hz)
        pandapower.create_lines_from_parameters(
            net, start[k], end[k], 1.0, (r * ohm)[k], (x * ohm)[k], c_nf[k], (rating_mva / (ROOT_3 * kv))[k],
            name=names[k], index=k, in_service=status[k] > 0,
        )  # fmt: skip
        net.line["length_unknown"] = True
    for row in np.flatnonzero(~is_line).tolist():
        if x[row] < 0 or b[row]:
            raise LmvError(
                f"The transformer {names[row]} has a negative reactance, or charging. Move that to a bus's BS."
            )
        sn_mva = rating_mva[row] or base_mva
        percent = 100 * sn_mva / base_mva
        pandapower.create_transformer_from_parameters(
            net, start[row], end[row], sn_mva, kv[row] * tap[row], end_kv[row], r[row] * percent,
            np.hypot(r[row], x[row]) * percent, 0, 0, shift[row], name=names[row], index=row,
            in_service=status[row] > 0,
        )  # fmt: skip
        if not rating_mva[row]:
            net.trafo.loc[row, "df"] = UNRATED_KA
