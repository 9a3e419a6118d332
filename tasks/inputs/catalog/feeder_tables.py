"""Tables whose rows each belong to a feeder, and three of them: bids, a scenario's limits, and `feeder_values`."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, get_args

from models.errors import LmvError, counted, listing, suggestion
from tasks.inputs.catalog.costs import Bid, Phase
from tasks.inputs.catalog.forecasting import FeederValues, TableFile
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.names import folded
from tasks.inputs.catalog.schema import NodeLimit
from tasks.inputs.tabular.columns import FLAG, SHARE, YEAR, Columns, ColumnSpec, Record, Records

Block = dict[str, Any]

RISE = ColumnSpec(SHARE, plausible=lambda rise: abs(rise) <= 0.25)  # a bare 0.8 more likely means 0.8% than 80%
FACTOR = ColumnSpec(SHARE, plausible=lambda factor: factor <= 25)
COST = ColumnSpec("$", plausible=lambda cost: cost >= 100 or cost.is_integer())  # a bare 2.4 is in millions
NODE = {"feeder": ColumnSpec(), "node": ColumnSpec(labels=("bus",))}
BID_COLUMNS = NODE | {
    **dict.fromkeys(("name", "resource"), ColumnSpec()),
    "phase": ColumnSpec(labels=("phases",)),
    "kw": ColumnSpec("kW", ("size", "capacity")),
    "min_kw": ColumnSpec("kW", ("minimum",)),
    "per_kw_year": ColumnSpec("$/kW-year", ("price", "capacityprice")),
    "per_mwh": ColumnSpec("$/MWh", ("price", "energyprice")),
    "divisible": ColumnSpec(FLAG),
    "first_year": ColumnSpec(YEAR),
    "term_years": ColumnSpec("years", ("term",)),
    "escalation": RISE,
    "availability": ColumnSpec(SHARE),
}
LIMIT_COLUMNS = NODE | {"max_kw": ColumnSpec("kW"), "max_kvar": ColumnSpec("kVAr", ("",))}
SETTINGS = {
    **dict.fromkeys(("load.shape", "generation.shape", "lmv_hours", "engine"), ColumnSpec()),
    **dict.fromkeys(("load.growth", "horizon.growth"), RISE),
    **dict.fromkeys(("load.scale", "generation.scale"), FACTOR),
    **dict.fromkeys(("project.cost", "project.voltage_cost"), COST),
    **dict.fromkeys(("annualization", "margin"), ColumnSpec(SHARE)),
    "reactive_price_ratio": ColumnSpec(SHARE, plausible=lambda ratio: ratio <= 1),
    "load.peak_mw": ColumnSpec("MW"),
    "price": ColumnSpec("$/MWh", or_text=True),
    "root_voltage": ColumnSpec(SHARE, or_text=True),
    "withstand_largest_unit": ColumnSpec(FLAG),
}
SHORT_NAMES = {name: f"load.{name}" for name in ("peak_mw", "growth", "scale")}
SHORT_NAMES |= {"project_cost": "project.cost", "voltage_cost": "project.voltage_cost"}


class FeederTable(Records):
    """A table's records by the folded name of their feeder. It notes whose were used, to warn of the others."""

    def __init__(self, source: Any, columns: Columns, *required: str, spec: TableFile | None = None) -> None:
        """The first of the `required` columns names each row, and by default that is `feeder`."""
        super().__init__(source, columns, (*required, "feeder")[0], spec)
        if missing := [column for column in required if column not in self.headings]:
            raise LmvError(f"{self.name} has no column `{missing[0]}`. It needs {listing(required)}.")
        self.rows = defaultdict[str, list[Record]](list)
        for record in self.records:
            self.rows[folded(record.values.get("feeder", ""))].append(record)
        self.islands = defaultdict[str, list[str]](list)  # the numbers of names such as `oberrhein-1`, by network
        for network, _, number in (key.rpartition("-") for key in self.rows if re.search(r"-\d+$", key)):
            self.islands[network].append(number)
        self._unused, self._faults = dict(self.rows), defaultdict[str, dict[str, None]](dict)
        for row in self.table.summaries:
            self.warn("there is a total or an average, which is not used", row)

    def of(self, *feeders: str) -> list[Record]:
        """Return the records of these feeders. The empty name stands for the rows that name none."""
        keys = dict.fromkeys(map(folded, feeders))
        for key in keys:
            self._unused.pop(key, None)
        return [record for key in keys for record in self.rows.get(key, ())]

    def items(self, feeders: Iterable[str], build: Callable[[Block, str], Any]) -> tuple[list, list[str]]:
        """Return what `build` makes of each row's values and place, and the problems of rows that cannot hold."""
        items, problems, seen = [], list[str](), set[tuple[str, str]]()
        for line, values, faults in self.of(*feeders):
            name, place = values.get(self.key, ""), f"{self.name}, row {line}"
            wrong = [f"{column}: `{cell}` {cause}. Correct it." for column, (cause, cell) in faults.items()]
            if (identity := (folded(values.get("feeder", "")), folded(name))) in seen and name:
                wrong.append(f"{self.key}: `{name}` has a row already. Give each one row, and its own name.")
            seen.add(identity)
            try:
                items += [] if wrong else [build({each: values[each] for each in values.keys() - {"feeder"}}, place)]
            except LmvError as error:
                wrong = error.problems
            problems += [f"{place}{f' ({name})' * bool(name)}, {problem}" for problem in wrong]
        return items, problems

    def warn(self, fault: str, row: str) -> None:
        """`fault` completes "In 3 rows, ..." and says what is done about it."""
        self._faults[fault][row] = None

    def warnings(self, feeders: Iterable[str]) -> list[str]:
        """A row with a misspelt feeder would go unused without a word."""
        for record in self._unused.pop("", ()):
            self.warn("no feeder is named, so the row is not used", f"row {record.line}")
        faults = ((counted(len(rows), "row"), fault, listing(rows, 50)) for fault, rows in self._faults.items())
        warnings = [f"{self.name}: in {count}, {fault}: {rows}." for count, fault, rows in faults]
        if self.passed_over:
            others = listing(self.passed_over)
            warnings.append(f"{self.name} is read, but not {others}, with the same columns. Join them, or set `sheet`.")
        if stray := sorted(records[0].values["feeder"] for records in self._unused.values()):
            cause = f"{self.name}: no feeder is called {listing(stray, 50)}, so those rows are not used. "
            warnings.append(cause + suggestion(stray[0], feeders))
        return warnings


def read_bids(source: Any) -> FeederTable:
    return FeederTable(source, BID_COLUMNS, "name", "node", "kw")


def as_bid(values: Block, place: str) -> Bid:
    if not values.keys() & {"per_kw_year", "per_mwh"}:
        raise LmvError("per_kw_year: the bid has no price. Give `per_kw_year` or `per_mwh`, or 0 if it is free.")
    if (phase := values.pop("phase", "all").casefold()) not in (*get_args(Phase), "abc", "all"):  # 3 may be one or all
        raise LmvError(f"phase: `{phase[:40]}` is not a, b or c. Write one of them, or nothing for all of the bus's.")
    return validated(Bid, values | {"row": place, "phase": phase if len(phase) == 1 else None})


def read_limits(source: Any) -> FeederTable:
    return FeederTable(source, LIMIT_COLUMNS, "node", "max_kw")


def as_limit(values: Block, _: str) -> tuple[str, NodeLimit]:
    if "node" not in values:
        raise LmvError("node: missing. Add it.")
    return values.pop("node"), validated(NodeLimit, values)


def read_feeder_values(source: Any, spec: FeederValues) -> FeederTable:
    columns = {short: SETTINGS[key] for short, key in SHORT_NAMES.items()} | SETTINGS
    if spec.columns:  # the other columns are then no settings
        columns = {key: column for key, column in columns.items() if key in spec.columns}
    columns["feeder"] = ColumnSpec(labels=(spec.feeder_column,))
    return FeederTable(source, columns, spec=spec)


def values_of(table: FeederTable | None, *feeders: str) -> tuple[Block, list[str]]:
    """Return what `feeder_values` sets for these feeders, by dotted key, and the problems of their rows."""
    rows, problems = table.items(feeders, lambda values, _: values) if table else ([], [])
    return {SHORT_NAMES.get(key, key): value for row in rows for key, value in row.items()}, problems


def value_at(block: Any, path: Iterable[str]) -> Any:
    """Return the value at this path in nested settings, or None if there is none."""
    return reduce(lambda inner, key: inner.get(key) if isinstance(inner, dict) else None, path, block)


def with_value(block: Any, path: Iterable[str], value: Any) -> Any:
    """Return a copy of nested settings with the value at this path. What is no block is left for the schema to name."""
    key, *inner = path
    if not isinstance(block := block or {}, dict):
        return block
    return block | {key: with_value(block.get(key), inner, value) if inner else value}


def with_values(block: Block, values: Block) -> Block:
    """The keys of `values` are dotted, and one that is None changes nothing."""
    for key, value in values.items():
        block = block if value is None else with_value(block, key.split("."), value)
    return block
