"""The unit of a table's values: from the catalog, a header, a column of units, or the lines above."""

import re
from collections.abc import Iterator

import numpy as np

from models.arrays import FloatArray
from models.errors import LmvError, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.preamble import Preamble
from tasks.inputs.series.units import NAMES_A_PRICE, TEMPERATURE, Unit, parse_unit
from tasks.inputs.tabular.notation import is_blank, tidy
from tasks.inputs.tabular.table import Table

UNIT_KEY = re.compile(r"(eng(ineering)?|measurement|read(ing)?|value|data)?(units?|uom|einheit)(ofmeasure(ment)?)?")
ABOUT_UNITS = re.compile(r"(?i)\b(units?|einheit|values in|prices? in)\b")
A_QUANTITY = re.compile(r"(?i)\d ?[kmg]?(w|va)|[)\]:] *[-\d.,]+$")  # "rated 5 MW", or "Size (kW) 4"
NO_UNIT = re.compile(r"(?i)%|p\.?u\.?|per unit|\d+|m/s|mbar|h?pa|deg(rees?)?|[cm]?m")


def unit_column(table: Table) -> int | None:
    return next((at for at, header in enumerate(table.headers) if UNIT_KEY.fullmatch(tidy(header))), None)


def as_unit(text: str) -> Unit:
    """Parse text that must be a unit. If it is not understood, it is kept so that a warning can name it."""
    unit = parse_unit("(A)" if text == "A" else text)
    return unit if unit.kind or is_blank(text) or NO_UNIT.fullmatch(text) else Unit(written=text[:30])


def common_unit(name: str, texts: list[str], spec: Dataset, report: ParseReport) -> tuple[Unit, FloatArray, FloatArray]:
    """Return one unit for rows that each state theirs, and for each text the factor and offset that lead to it."""
    units = [as_unit(text) for text in texts]
    stated = [unit for unit in units if unit.written]
    if len({(unit.kind, unit.currency, unit.written[-3:].lower().count("r")) for unit in stated}) > 1 or (
        len({unit.written for unit in stated}) > 1 and not stated[0].kind
    ):
        raise LmvError(
            f"{name} has rows in {listing(dict.fromkeys(f'`{unit.written}`' for unit in stated))}, which measure "
            "different things. Choose one of them with `where`."
        )
    to = stated[0] if stated else Unit()
    if spec.unit and not all(map(to.agrees_with, stated)) and parse_unit(spec.unit).kind == to.kind:
        to = parse_unit(spec.unit)
    if not all(map(to.agrees_with, stated)):
        report.warn(
            f"has rows in {listing(dict.fromkeys(unit.written for unit in stated))}. All are brought to {to.written}."
        )
    units = [unit if unit.written else to for unit in units]
    factor, offset = (np.array([getattr(unit, part) for unit in units]) for part in ("factor", "offset"))
    return to, factor / to.factor, (offset - to.offset) / to.factor


def _statements(header: str, below: str, of_rows: Unit, preamble: Preamble) -> Iterator[tuple[Unit, str]]:
    """Yield each unit that the file states for a column, with its place, the most binding first."""
    yield parse_unit(header), "the header"
    yield parse_unit(below), "the row below the header"
    yield of_rows, "the column of units"
    for key, value in preamble.facts.items():
        if header and key in (f"{tidy(header)}units", f"{tidy(header)}unit"):
            yield as_unit(value), "the lines above the header"
    for key, value in preamble.facts.items():
        if UNIT_KEY.fullmatch(key) and (unit := as_unit(value)) and (unit.kind or key != "unit"):
            yield unit, "the lines above the header"  # a `unit` may also be a generator


def _in_titles(header: str, preamble: Preamble) -> list[Unit]:
    """Return the units that the titles mention and that suit the column."""
    words = header.replace("_", " ").lower()
    suits = (
        ("temperature",)
        if TEMPERATURE.search(words)
        else ("price",)
        if NAMES_A_PRICE.search(words)
        else ("price", "power", "energy", "irradiance", "temperature")
    )
    lines = [line for line in preamble.lines if ABOUT_UNITS.search(line) and parse_unit(line).kind]
    lines = lines[:1] or [line for line in preamble.lines if not A_QUANTITY.search(line)]
    return list({unit[:2]: unit for unit in map(parse_unit, lines) if unit.kind in suits}.values())


def stated_unit(spec: Dataset, header: str, below: str, of_rows: Unit, preamble: Preamble, report: ParseReport) -> Unit:
    said = [statement for statement in _statements(header, below, of_rows, preamble) if statement[0].written]
    said.sort(key=lambda statement: not statement[0].kind)
    if not said and len(mentioned := _in_titles(header, preamble)) == 1:
        said = [(mentioned[0], "a title")]
    elif not said and mentioned and not spec.unit:
        report.warn(f"mentions {listing(unit.written for unit in mentioned)} above its header, so its unit is "
                     "not known. Set `unit`.")  # fmt: skip
    if spec.unit:
        unit = parse_unit(spec.unit)._replace(assumption="")
        if said and said[0][0].kind and not unit.agrees_with(said[0][0]):
            report.warn(f"says that its values are in {said[0][0].written}, but they are read as `unit: {spec.unit}`.")
        report.unit = f"{unit.written}, from `unit`"
        return unit
    if not said:
        report.unit = report.unit or "none is stated"
        return Unit()
    unit, where = said[0]
    report.unit = f"{unit.written}{'' if unit.kind else ', not understood'}, from {where}"
    if not unit.kind:
        report.warn(f"gives the unit `{unit.written}`, which is not understood, so nothing is converted. Set `unit`.")
    elif unit.assumption and unit.kind == "price":
        report.warn(f"is in {unit.written}: {unit.assumption}. Set `unit`, and `scale` if it needs a factor.")
    for other, elsewhere in said[1:2]:
        if other.kind and not other.agrees_with(unit):
            report.warn(
                f"says {unit.written} in {where}, but {other.written} in {elsewhere}. It is read as {unit.written}; "
                "set `unit` to the one that is right."
            )
    return unit
