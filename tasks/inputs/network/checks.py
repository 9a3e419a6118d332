"""What a network must be like before it is converted. Each check yields sentences for the user."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray
from models.errors import listing
from tasks.inputs.network.links import tabulated_steps
from tasks.inputs.network.tables import (
    BUS_COLUMNS,
    CAVEATS,
    INJECTIONS,
    NOTES,
    Net,
    bus_kv,
    flags,
    in_service,
    integers,
    named,
    numbers,
    texts,
)

Fault = tuple[str, pd.DataFrame, BoolArray, str]  # a table with its name, the rows at fault, and what to say of them

SWITCHED = {"b": "bus", "l": "line", "t": "trafo"}
NOT_ELECTRICAL = {"controller", "protection", "output_writer"}
STAND_INS = {
    "gen": "an sgen with fixed P and Q",
    "trafo3w": "three two-winding transformers around a star bus",
    "impedance": "a line",
    "ward": "a load and a shunt",
    "motor": "a load",
    "asymmetric_load": "a balanced load",
    "asymmetric_sgen": "a balanced sgen",
}
VOLTAGE_DEPENDENCE = [f"const_{law}{power}_percent" for law in "zi" for power in ("", "_p", "_q")]

RULES: dict[str, Callable[[FloatArray], BoolArray]] = {
    "a number": np.isfinite,
    "a number above 0": lambda values: np.isfinite(values) & (values > 0),
    "a number of at least 0": lambda values: np.isfinite(values) & (values >= 0),
}
ANY, POSITIVE, NONNEGATIVE = RULES
REQUIRED = {
    "bus": {"vn_kv": POSITIVE},
    "ext_grid": {"vm_pu": POSITIVE},
    "line": {"x_ohm_per_km": ANY, "c_nf_per_km": ANY, "parallel": POSITIVE, "df": POSITIVE}
    | dict.fromkeys(("length_km", "r_ohm_per_km"), NONNEGATIVE),
    "trafo": dict.fromkeys(("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "parallel", "df"), POSITIVE)
    | dict.fromkeys(("vkr_percent", "pfe_kw", "i0_percent"), NONNEGATIVE),
    "shunt": dict.fromkeys(("p_mw", "q_mvar", "step"), ANY),
    **{table: dict.fromkeys(("p_mw", "q_mvar", "scaling"), ANY) for table in INJECTIONS},
}


def network_problems(net: Net) -> list[str]:
    """Return the faults that leave it unclear what is connected to what, so that no island can be trusted."""
    if problems := list(check_for_missing_columns(net)):
        return problems
    problems = [*check_for_repeated_indices(net), *check_for_unmodelled_elements(net)]
    problems += _sentences(check_for_dangling_references(net))
    if in_service(net.ext_grid).empty:
        problems.append("The network has no ext_grid in service. Add one at the substation bus.")
    return problems


def island_problems(net: Net) -> list[str]:
    checks = check_for_bad_values, check_for_unmodelled_behaviour, check_for_mixed_voltages
    return [problem for check in checks for problem in _sentences(check(net))]


def _sentences(faults: Iterator[Fault]) -> list[str]:
    return [f"{named(kind, table.index[bad])}: {text}" for kind, table, bad, text in faults if bad.any()]


def check_for_missing_columns(net: Net) -> Iterator[str]:
    for kind, columns in (BUS_COLUMNS | {"switch": ("bus", "element", "et")}).items():
        if missing := [column for column in columns if column not in net[kind]]:
            yield f"The {kind} table has no column {listing(missing)}. Save the network again from pandapower."


def check_for_repeated_indices(net: Net) -> Iterator[str]:
    for kind in ("bus", *BUS_COLUMNS):
        index = net[kind].index
        if index.has_duplicates:
            yield f"{named(kind, index[index.duplicated()].unique())}: the index is used twice. Give each row its own."
        elif len(index) and index.inferred_type != "integer":
            yield f"The {kind} table is not indexed by whole numbers. Number its rows."


def check_for_unmodelled_elements(net: Net) -> Iterator[str]:
    for kind, table in net.items():
        known = kind in ("bus", *BUS_COLUMNS, *NOT_ELECTRICAL) or kind.startswith(("res_", "_"))
        if (
            not known
            and isinstance(table, pd.DataFrame)
            and len(table)
            and "in_service" in table
            and len(live := in_service(table))
        ):
            remedy = f"Replace each by {STAND_INS[kind]}, or set" if kind in STAND_INS else "Set"
            yield f"{named(kind, live.index)}: `{kind}` elements are not modelled. {remedy} in_service to false."


def check_for_dangling_references(net: Net) -> Iterator[Fault]:
    for kind, columns in BUS_COLUMNS.items():
        for column in columns:
            lost = ~np.isin(numbers(net[kind], column), net.bus.index)
            yield kind, net[kind], lost, f"{column} is not in the bus table. Correct it."
    switch, target = net.switch, texts(net.switch, "et")
    for code, kind in SWITCHED.items():
        row = net[kind].index.unique().get_indexer(numbers(switch, "element"))
        lost = row < 0
        if kind != "bus" and not lost.all():
            lost |= np.all(
                [numbers(net[kind], end)[row] != numbers(switch, "bus") for end in BUS_COLUMNS[kind]], axis=0
            )
        yield "switch", switch, lost & (target == code), f"`element` is not a {kind} at its bus. Correct it."
    yield "switch", switch, ~np.isin(target, [*SWITCHED, "t3"]), "`et` must be b, l or t. Correct it."


def check_for_bad_values(net: Net) -> Iterator[Fault]:
    for kind, columns in REQUIRED.items():
        table = in_service(net[kind])
        for column, rule in columns.items():
            bad = ~RULES[rule](numbers(table, column))
            yield kind, table, bad, f"{column} must be {rule}. Correct it in the network."
    trafo, line = in_service(net.trafo), in_service(net.line)
    bad = numbers(trafo, "vkr_percent") > numbers(trafo, "vk_percent")
    yield "trafo", trafo, bad, "vkr_percent is above vk_percent. Correct it in the network."
    yield "line", line, numbers(line, "max_i_ka") < 0, "max_i_ka is negative. Correct it, or leave it empty if unrated."


def check_for_unmodelled_behaviour(net: Net) -> Iterator[Fault]:
    load, shunt, trafo = in_service(net.load), in_service(net.shunt), in_service(net.trafo)
    bad = np.any([flags(load, column) for column in VOLTAGE_DEPENDENCE], axis=0)
    yield "load", load, bad, "voltage-dependent load is not modelled. Set the const_z and const_i shares to 0."
    remedy = "Enter the values of the present step directly, and set it to false."
    yield "shunt", shunt, flags(shunt, "step_dependency_table"), f"step_dependency_table is not modelled. {remedy}"
    bad = flags(trafo, "tap_dependency_table") & ~(numbers(tabulated_steps(net, trafo), "voltage_ratio") > 0)
    yield "trafo", trafo, bad, "the tap table has no row for its tap_pos. Add one."


def check_for_mixed_voltages(net: Net) -> Iterator[Fault]:
    couplers = net.switch[(texts(net.switch, "et") == "b") & flags(net.switch, "closed", True)]
    for kind, table, *ends in (
        ("line", in_service(net.line), "from_bus", "to_bus"),
        ("switch", couplers, "bus", "element"),
    ):
        first, other = (bus_kv(net, integers(table, column)) for column in ends)
        if (bad := np.abs(first - other) > 0.01 * first).any():
            remedy = "Correct vn_kv, or put a transformer there."
            yield kind, table, bad, f"joins buses of {first[bad][0]:g} kV and {other[bad][0]:g} kV. {remedy}"


def assumptions(net: Net) -> tuple[list[str], list[str]]:
    """Return the warnings about how an island was read, and what the verdict must say of that."""
    warnings, caveats, trafo = [*net.get(NOTES, ())], [*net.get(CAVEATS, ())], in_service(net.trafo)
    off_neutral = np.nan_to_num(numbers(trafo, "tap_pos") - numbers(trafo, "tap_neutral")) != 0
    if (
        ignored := off_neutral & (texts(trafo, "tap_changer_type") == "") & ~flags(trafo, "tap_dependency_table")
    ).any():
        names = named("trafo", trafo.index[ignored])
        caveats.append(f"The tap of {names} is taken to be at neutral, as it has no tap_changer_type.")
        warnings.append(
            f"{names}: tap_pos has no effect, as in pandapower, because tap_changer_type is empty. "
            "Set it to Ratio if the tap is real."
        )
    if controllers := controller_names(net):
        warnings.append(
            f"{listing(controllers)}: controllers are not run. Set each out of service to study the taps and set "
            "points as they are saved."
        )
    return warnings, caveats


def controller_names(net: Net) -> list[str]:
    """Return the label of each controller in service, with its name or else its class."""
    table = in_service(net.controller) if "controller" in net else pd.DataFrame()
    objects = table.get("object", ["controller"] * len(table))
    classes = [controller if isinstance(controller, str) else type(controller).__name__ for controller in objects]
    names = np.where(texts(table, "name") == "", classes, texts(table, "name"))
    return [f"controller:{index} ({name})" for index, name in zip(table.index, names, strict=True)]
