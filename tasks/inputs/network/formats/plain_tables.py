"""A table of lines and a table of loads, for a feeder at one voltage."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from models.arrays import FloatArray
from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.schema import NetworkTables
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.tables import Net, add_note
from tasks.inputs.tabular.notation import as_text
from tasks.inputs.tabular.sheets import read_sheets
from tasks.inputs.tabular.table import NotHere, Table, read_table

# By quantity, the headers that may hold it and the factor to its unit. Only letters and digits count in a header.
LINE_COLUMNS: dict[str, dict[str, float]] = {
    "from_node": dict.fromkeys(("fromnode", "frombus", "from", "fbus"), 1),
    "to_node": dict.fromkeys(("tonode", "tobus", "to", "tbus"), 1),
    "r_ohm": dict.fromkeys(("rohm", "rohms", "resistanceohm"), 1),
    "x_ohm": dict.fromkeys(("xohm", "xohms", "reactanceohm"), 1),
    "r_ohm_per_km": {"rohmperkm": 1, "rohmkm": 1, "rohmpermile": 1 / 1.609344, "rohmmile": 1 / 1.609344},
    "x_ohm_per_km": {"xohmperkm": 1, "xohmkm": 1, "xohmpermile": 1 / 1.609344, "xohmmile": 1 / 1.609344},
    "c_nf_per_km": {"cnfperkm": 1, "cnfkm": 1},
    "ampacity_a": {"ampacitya": 1, "ampacity": 1, "ratinga": 1, "imaxa": 1, "maxia": 1, "maxika": 1e3},
    "length_km": {"lengthkm": 1, "lengthm": 1e-3, "lengthft": 0.0003048, "lengthmi": 1.609344, "lengthmiles": 1.609344},
    "in_service": dict.fromkeys(("inservice", "status", "closed"), 1),
    "name": dict.fromkeys(("name", "line", "linename", "id"), 1),
}
LOAD_COLUMNS: dict[str, dict[str, float]] = {
    "node": dict.fromkeys(("node", "bus"), 1),
    "p_kw": {"pkw": 1e-3, "kw": 1e-3, "pmw": 1, "mw": 1},
    "q_kvar": {"qkvar": 1e-3, "kvar": 1e-3, "qmvar": 1, "mvar": 1},
    "power_factor": {"powerfactor": 1, "pf": 1},
    "capacitor_kvar": {"capacitorkvar": 1e-3, "capkvar": 1e-3, "capacitormvar": 1},
    "generation_kw": {"generationkw": 1e-3, "pvkw": 1e-3, "generationmw": 1},
    "type": dict.fromkeys(("type", "class", "customerclass"), 1),
    "name": dict.fromkeys(("name", "load", "id"), 1),
}
IS_ON = dict.fromkeys(("", "1", "true", "yes", "y", "closed", "on"), True) | dict.fromkeys(
    ("0", "false", "no", "n", "open", "off"), False
)


def _key(header: str) -> str:
    return re.sub(r"[^a-z\d]", "", header.casefold().replace("ω", "ohm"))


class _Columns:
    def __init__(
        self, path: Path, known: dict[str, dict[str, float]], keys: tuple[str, ...], decimal: str | None
    ) -> None:
        def is_header(cells: Iterable[str]) -> bool:
            return all(known[key].keys() & set(map(_key, cells)) for key in keys)

        tables: list[Table] = []
        for sheet in read_sheets(path):
            try:
                tables.append(read_table(sheet, is_header))
            except NotHere:
                continue
        fitting = [table for table in tables if is_header(table.headers)]
        if len(fitting) != 1:
            has = (
                f"it has {listing(filter(None, tables[0].headers), 12)}"
                if tables and not fitting
                else f"it has {len(fitting)}"
            )
            raise LmvError(
                f"{path.name} needs one table with the columns {listing(keys)}, but {has}. Correct the headers."
            )
        self.table, self.decimal = fitting[0], decimal
        # A footer is a row with one cell.
        self.table.keep([sum(map(bool, map(as_text, row))) > 1 or as_text(row[0]).isdigit() for row in self.table.rows])
        self.columns: dict[str, tuple[int, float]] = {}
        self.unused = []
        for position, header in enumerate(self.table.headers):
            name = next((name for name, headers in known.items() if _key(header) in headers), None)
            if name in self.columns:
                raise LmvError(f"{self.table.name} has two columns for {name}. Remove one.")
            if name:
                self.columns[name] = position, known[name][_key(header)]
            elif header:
                self.unused.append(f"`{header}`")

    def texts(self, name: str, required: bool = False) -> list[str]:
        cells = (
            list(map(as_text, self.table.column(self.columns[name][0])))
            if name in self.columns
            else [""] * len(self.table.rows)
        )
        if required and "" in cells:
            raise LmvError(f"{self.table.name}, row {self.table.lines[cells.index('')]} has no {name}. Fill it in.")
        return [re.sub(r"^(\d+)\.0$", r"\1", cell) for cell in cells]  # as a spreadsheet exports whole numbers

    def numbers(self, name: str, blank: float = np.nan) -> FloatArray:
        if name not in self.columns:
            return np.full(len(self.table.rows), blank)
        position, factor = self.columns[name]
        return np.nan_to_num(factor * np.array(self.table.numbers(position, self.decimal)), nan=blank)

    def refuse(self, bad: np.ndarray, fault: str) -> None:
        if bad.any():
            raise LmvError(f"{self.table.name}, row {listing(np.array(self.table.lines)[bad])}: {fault}.")


def read_tables(spec: NetworkTables, lines_path: Path, loads_path: Path) -> Net:
    lines = _Columns(lines_path, LINE_COLUMNS, ("from_node", "to_node"), spec.decimal)
    loads = _Columns(loads_path, LOAD_COLUMNS, ("node", "p_kw"), spec.decimal)
    start, end = lines.texts("from_node", required=True), lines.texts("to_node", required=True)
    names = list(dict.fromkeys(name for pair in zip(start, end, strict=True) for name in pair))
    numbered = all(re.fullmatch(r"0|[1-9]\d{0,8}", name) for name in names)
    bus = {name: int(name) if numbered else position for position, name in enumerate(names)}

    net = empty_network(f_hz=spec.f_hz)
    pandapower.create_buses(net, len(names), spec.kv, index=list(bus.values()), name=names)
    pandapower.create_ext_grid(net, bus[_root(spec, names, end)])
    _add_lines(net, lines, [bus[name] for name in start], [bus[name] for name in end])
    at = loads.texts("node", required=True)
    loads.refuse(np.array([name not in bus for name in at]), "its node is on no line. Correct it")
    _add_loads(net, loads, np.array([bus[name] for name in at]))
    for columns in (lines, loads):
        if columns.unused:
            add_note(
                net,
                f"{columns.table.name}: the column {listing(columns.unused)} is not used. "
                "Put the unit in a header that should be, as in length_m.",
            )
    return net


def _root(spec: NetworkTables, names: list[str], fed: list[str]) -> str:
    if spec.root is not None and spec.root not in names:
        raise LmvError(f"network.root: no line touches the node `{spec.root}`. {suggestion(spec.root, names)}")
    unfed = [spec.root] if spec.root is not None else sorted(set(names) - set(fed))
    if len(unfed) != 1:
        raise LmvError(f"The substation could be any of {listing(unfed or names)}. Name its node with network.root.")
    return unfed[0]


def _add_lines(net: Net, lines: _Columns, start: list[int], end: list[int]) -> None:
    km = lines.numbers("length_km")
    known = np.isfinite(km)
    length = np.where(known & (km != 0), km, 1.0)
    per_km = []
    for name in ("r_ohm", "x_ohm"):
        whole = lines.numbers(name)
        whole = np.where(np.isfinite(whole), whole, lines.numbers(f"{name}_per_km") * km)
        lines.refuse(~np.isfinite(whole), f"it needs {name}, or else {name}_per_km and a length such as length_m")
        per_km.append(whole / length)
    states = [text.casefold() for text in lines.texts("in_service")]
    lines.refuse(np.array([state not in IS_ON for state in states]), "in_service must be true or false")
    names = [
        name or f"{i}-{j}"
        for name, i, j in zip(lines.texts("name"), lines.texts("from_node"), lines.texts("to_node"), strict=True)
    ]
    pandapower.create_lines_from_parameters(
        net, start, end, length, *per_km, lines.numbers("c_nf_per_km", 0.0) * np.nan_to_num(km) / length,
        lines.numbers("ampacity_a", 0.0) / 1e3, name=names, in_service=np.array([IS_ON[state] for state in states]),
    )  # fmt: skip
    net.line["length_unknown"] = ~known | (km == 0)


def _add_loads(net: Net, loads: _Columns, bus: np.ndarray) -> None:
    p_mw, q_mvar, factor = loads.numbers("p_kw", 0.0), loads.numbers("q_kvar"), loads.numbers("power_factor")
    generation_mw, capacitor_mvar = loads.numbers("generation_kw", 0.0), loads.numbers("capacitor_kvar", 0.0)
    no_load = np.isnan(loads.numbers("p_kw")) & (generation_mw == 0) & (capacitor_mvar == 0)
    loads.refuse(no_load, "it has no p_kw. Write 0 if there is no load")
    loads.refuse((factor <= 0) | (factor > 1), "power_factor must be above 0 and at most 1")
    q_mvar = np.where(np.isfinite(q_mvar), q_mvar, np.where(p_mw == 0, 0.0, p_mw * np.tan(np.arccos(factor))))
    loads.refuse(~np.isfinite(q_mvar), "it needs q_kvar or power_factor")
    if (present := (p_mw != 0) | (q_mvar != 0)).any():
        names, kinds = (np.array(loads.texts(name), object)[present] for name in ("name", "type"))
        pandapower.create_loads(net, bus[present], p_mw[present], q_mvar[present], name=names)
        net.load["type"] = kinds
    if (present := (generation_mw != 0) | (capacitor_mvar != 0)).any():
        pandapower.create_sgens(net, bus[present], generation_mw[present], capacitor_mvar[present])
