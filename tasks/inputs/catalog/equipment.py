"""The table of equipment from which the wires are designed, and the rules for what is new."""

import csv
from functools import cache
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from models.errors import LmvError, suggestion
from tasks.inputs.catalog.fields import Count, NonNegative, Number, Positive, Section, setting
from tasks.inputs.catalog.messages import validated
from tasks.inputs.shipped import shipped
from tasks.inputs.tabular.columns import ColumnSpec, Records

Kind = Literal["line", "transformer", "capacitor", "regulator", "setting", "phase_swap", "transfer", "feeder", "bank"]
PUBLIC_COSTS = "data/public_costs.csv"
COLUMNS = {
    **dict.fromkeys(("kind", "name", "placement", "source"), ColumnSpec()),
    "price_year": ColumnSpec(labels=("year",)),
    "phases": ColumnSpec("p.u."),
    "max_kv": ColumnSpec("kV", ("max",)),
    "ampacity_a": ColumnSpec("A", ("ampacity",)),
    "rating_kva": ColumnSpec("kVA", ("rating",)),
    **dict.fromkeys(("r_ohm_per_km", "x_ohm_per_km"), ColumnSpec("ohm/km")),
    "cost": ColumnSpec("$", ("cost",)),
    "cost_per_km": ColumnSpec("$/km"),
}
SIZES = {  # the columns, of which a row of this kind needs one
    "line": ("ampacity_a",),
    "feeder": ("ampacity_a", "rating_kva"),
    **dict.fromkeys(("transformer", "capacitor", "bank"), ("rating_kva",)),
}


class DesignRules(Section):
    loading: Annotated[Number, Field(gt=0, le=1)] = setting("The share of its rating that new equipment carries.", 0.8)
    circuits: Annotated[Count, Field(le=4)] = setting("The most circuits with which a line may be rebuilt.", 1)


class Equipment(Section):
    """One row of the table. An empty `phases`, `max_kv` or `placement` fits every place."""

    kind: Kind = setting("The measure that it is for.")
    name: str = setting("What the results call it.")
    cost: NonNegative | None = setting("The cost of each one, installed.", None)
    cost_per_km: NonNegative | None = setting("The cost of each km of a line or a feeder.", None)
    phases: Annotated[int, Field(ge=1, le=3)] | None = setting("The number of phases that it fits.", None)
    max_kv: Positive | None = setting("The highest voltage between phases that it fits.", None)
    placement: Literal["overhead", "underground"] | None = setting("The lines that it fits.", None)
    ampacity_a: Positive | None = setting("The rating of each conductor.", None)
    rating_kva: Positive | None = setting("The rating of all its phases together; kVAr for a capacitor.", None)
    r_ohm_per_km: NonNegative | None = setting("The resistance, if it differs from the old line's.", None)
    x_ohm_per_km: NonNegative | None = setting("The reactance, likewise.", None)

    @model_validator(mode="after")
    def _has_cost_and_size(self) -> Self:
        if self.cost is None and self.cost_per_km is None:
            raise ValueError("it has no cost. Give `cost` or `cost_per_km`, or 0 if it is free")
        if self.cost_per_km and self.kind not in ("line", "feeder"):
            raise ValueError(f"a {self.kind} has no length. Give its `cost`, and leave `cost_per_km` empty")
        if (columns := SIZES.get(self.kind)) and not any(getattr(self, column) for column in columns):
            raise ValueError(f"a {self.kind} needs a size. Give its `{'` or `'.join(columns)}`")
        if self.r_ohm_per_km == 0 and self.x_ohm_per_km == 0:
            raise ValueError("it has no impedance. Give one, or leave both cells empty to keep the old line's")
        return self


def read_equipment(source: Any) -> tuple[Equipment, ...]:
    """Read a file, a DataFrame or a list of rows. The error names every row that cannot be read."""
    read = Records(source, COLUMNS, "kind")
    rows, problems = list[Equipment](), list[str]()
    for line, values, faults in read.records:
        place = f"{read.name}, row {line}" + (f" ({values['name']})" if "name" in values else "")
        problems += [f"{place}, {column}: `{cell}` {cause}. Correct it." for column, (cause, cell) in faults.items()]
        try:
            rows += [] if faults else [_row(values)]
        except LmvError as error:
            problems += [f"{place}: {problem}" for problem in error.problems]
    if problems or not rows:
        raise LmvError(*problems or [f"{read.name} lists no equipment. Add a row, or remove `equipment`."])
    return tuple(rows)


def _row(values: dict[str, Any]) -> Equipment:
    given = {column: value for column, value in values.items() if column in Equipment.model_fields}
    given |= {key: "_".join(given[key].casefold().split()) for key in ("kind", "placement") if key in given}
    if (kind := given.get("kind", "")) not in get_args(Kind):
        raise LmvError(f"`{kind}` is no kind of equipment. {suggestion(kind, get_args(Kind))}")
    return validated(Equipment, {"name": kind.replace("_", " ")} | given)


@cache
def public_costs() -> tuple[Equipment, ...]:
    """Return the rows of the table that comes with lmv. It is part of the program, and no input of a study."""
    return read_equipment(list(csv.DictReader(shipped(PUBLIC_COSTS).read_text(encoding="utf-8").splitlines())))
