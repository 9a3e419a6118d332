"""Tables whose rows each belong to a feeder: bids, a scenario's limits, and `feeder_values`."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.costs import Bid, Phase
from tasks.inputs.catalog.forecasting import FeederValues, TableFile
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.names import folded, island_numbers
from tasks.inputs.tabular.columns import FLAG, SHARE, YEAR, ColumnSpec, read_records

NODE = {"feeder": ColumnSpec(), "node": ColumnSpec(labels=("bus",))}
BID_COLUMNS = NODE | {
    **dict.fromkeys(("name", "resource"), ColumnSpec()),
    "phase": ColumnSpec(labels=("phases",)),
    "kw": ColumnSpec("kW", ("", "size", "capacity")),
    "min_kw": ColumnSpec("kW", ("min", "minimum")),
    "per_kw_year": ColumnSpec("$/kW-year", ("", "price", "capacityprice")),
    "per_mwh": ColumnSpec("$/MWh", ("", "price", "energyprice")),
    "divisible": ColumnSpec(FLAG),
    "first_year": ColumnSpec(YEAR),
    "term_years": ColumnSpec("years", ("term",)),
    "escalation": ColumnSpec(SHARE, ("escalation",)),
    "availability": ColumnSpec(SHARE, ("availability",)),
}
LIMIT_COLUMNS = NODE | {"max_kw": ColumnSpec("kW", ("max",)), "max_kvar": ColumnSpec("kVAr", ("max", ""))}
SETTINGS = {
    "load.peak_mw": ColumnSpec("MW", ("peak", "loadpeak")),
    "load.growth": ColumnSpec(SHARE, ("growth", "loadgrowth")),
    "load.scale": ColumnSpec(SHARE, ("scale", "loadscale")),
    "project.cost": ColumnSpec("$", ("projectcost",)),
    "project.voltage_cost": ColumnSpec("$", ("voltagecost", "projectvoltagecost")),
    **dict.fromkeys(("load.shape", "generation.shape", "lmv_hours", "engine"), ColumnSpec()),
    "price": ColumnSpec("$/MWh", ("price",), or_text=True),
    "root_voltage": ColumnSpec(SHARE, ("rootvoltage",), or_text=True),
    "generation.scale": ColumnSpec(SHARE, ("generationscale",)),
    "reactive_price_ratio": ColumnSpec(SHARE, ("reactivepriceratio",)),
    "annualization": ColumnSpec(SHARE, ("annualization",)),
    "horizon.growth": ColumnSpec(SHARE, ("horizongrowth",)),
    "margin": ColumnSpec(SHARE, ("margin",)),
    "withstand_largest_unit": ColumnSpec(FLAG),
}
SHORT_NAMES = {
    "peak_mw": "load.peak_mw",
    "growth": "load.growth",
    "scale": "load.scale",
    "project_cost": "project.cost",
    "voltage_cost": "project.voltage_cost",
}


class FeederRows(NamedTuple):
    spelling: str  # of the feeder's name
    items: list[Any]
    problems: list[str]


class FeederTable:
    """The rows of one table by the folded name of their feeder, which is empty for a row that names none."""

    def __init__(
        self, source: Any, spec: TableFile, columns: Mapping[str, ColumnSpec], key: str, build: Callable[..., Any]
    ) -> None:
        """`build` is given a row's values and its place, and raises LmvError for a row that cannot hold."""
        read = read_records(source, spec, columns, key, strict=True)
        self.name, self.columns, self.rows = read.table.name, set(read.positions), dict[str, FeederRows]()
        seen = defaultdict[str, set[str]](set)
        for line, values, faults in read.records:
            feeder, name = values.get("feeder", ""), values.get(key, "")
            rows = self.rows.setdefault(folded(feeder), FeederRows(feeder, [], []))
            place = f"{self.name}, row {line}"
            try:
                if faults:
                    raise LmvError(
                        *(f"{column}: `{cell}` {cause}. Correct it." for column, (cause, cell) in faults.items())
                    )
                if folded(name) in seen[folded(feeder)]:
                    raise LmvError(f"{key}: `{name}` has a row already. Give each one row, and its own name.")
                seen[folded(feeder)].add(folded(name))
                rows.items.append(build({column: values[column] for column in values if column != "feeder"}, place))
            except LmvError as error:
                rows.problems.extend(f"{place}{f' ({name})' * bool(name)}, {problem}" for problem in error.problems)
        self._unused, self.islands = set(self.rows), island_numbers(self.rows)

    def of(self, feeders: Iterable[str]) -> FeederRows:
        """Return the rows of these feeders together."""
        chosen = [self.rows[key] for key in dict.fromkeys(map(folded, feeders)) if key in self.rows]
        self._unused.difference_update(folded(rows.spelling) for rows in chosen)
        items = [item for rows in chosen for item in rows.items]
        return FeederRows("", items, [problem for rows in chosen for problem in rows.problems])

    def warnings(self, feeders: Iterable[str]) -> list[str]:
        """A row with a misspelt feeder would go unused without a word."""
        warnings = [f"{self.name}: the rows that name no feeder are not used. Fill in `feeder`."] * ("" in self._unused)
        if stray := sorted(self.rows[key].spelling for key in self._unused if key):
            cause = f"{self.name}: no feeder is called {listing(stray, 50)}, so those rows are not used. "
            warnings.append(cause + suggestion(stray[0], feeders))
        return warnings

    def requiring(self, *columns: str) -> "FeederTable":
        if missing := [column for column in columns if column not in self.columns]:
            raise LmvError(f"{self.name} has no column `{missing[0]}`. It needs {listing(columns)}.")
        return self


def read_bids(source: Any) -> FeederTable:
    return FeederTable(source, TableFile(), BID_COLUMNS, "name", _bid).requiring("name", "node", "kw")


def _bid(values: dict[str, Any], place: str) -> Bid:
    if not values.keys() & {"per_kw_year", "per_mwh"}:
        raise LmvError("per_kw_year: the bid has no price. Give `per_kw_year` or `per_mwh`, or 0 if it is free.")
    if (phase := values.pop("phase", "all").casefold()) in get_args(Phase):
        values["phase"] = phase
    elif phase not in ("abc", "all"):  # a 3 may be one phase, or all three
        raise LmvError(f"phase: `{phase[:40]}` is not a, b or c. Write one of them, or nothing for all of the bus's.")
    return validated(Bid, values | {"row": place})


def read_limits(path: Path) -> FeederTable:
    return FeederTable(path, TableFile(), LIMIT_COLUMNS, "node", _limit).requiring("node", "max_kw")


def _limit(values: dict[str, Any], _: str) -> tuple[str, dict[str, Any]]:
    if not (node := values.pop("node", None)) or "max_kw" not in values or min(values.values()) < 0:
        raise LmvError("max_kw: it is missing or below 0. Give each row a node, and a size of 0 or more.")
    return node, values


def read_feeder_values(path: Path, spec: FeederValues) -> FeederTable:
    """Each feeder's one item holds the values of its row under their dotted keys. An empty cell has none."""
    columns = {"feeder": ColumnSpec(labels=(spec.feeder_column,))} | SETTINGS
    columns |= {short: SETTINGS[key]._replace(labels=()) for short, key in SHORT_NAMES.items()}
    if spec.columns:  # the other columns are then no settings
        columns = {key: column for key, column in columns.items() if key in ("feeder", *spec.columns)}
    return FeederTable(
        path, spec, columns, "feeder", lambda values, _: {SHORT_NAMES.get(key, key): values[key] for key in values}
    )


def with_values(settings: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    merged = dict(settings)
    for key, value in values.items():
        section, _, inner = key.partition(".")
        merged[section] = {**(merged.get(section) or {}), inner: value} if inner else value
    return merged
