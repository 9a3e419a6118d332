"""What the columns of a series file are for: load, price, sun or temperature."""

import re
from collections.abc import Iterator
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

from models.errors import LmvError, listing
from tasks.commands.start.draft import Block, Guess
from tasks.commands.start.headers import key
from tasks.commands.start.sorting import InputFile
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.cells import numeric_columns, varying_labels
from tasks.inputs.series.layouts.by_column import time_labels
from tasks.inputs.series.layouts.survey import TimeColumns
from tasks.inputs.series.preamble import Preamble
from tasks.inputs.series.units import parse_unit
from tasks.inputs.tabular.notation import as_text
from tasks.inputs.tabular.table import Table


class Role(StrEnum):
    PRICE = "price"
    TEMPERATURE = "temperature"
    SOLAR = "solar"
    LOAD = "load"
    METERED_KW = "metered_kw"
    METERED_KVAR = "metered_kvar"


WORDS = {
    Role.PRICE: r"price|preis|prix|precio|\bl?b?mps?\b|lb?mp|\b(spp|rrp)\b",
    Role.TEMPERATURE: r"temp|dry ?bulb",
    Role.SOLAR: r"solar|\b(pv|ghi|dni|dhi)\b|pvwatts|irradian|(system|array) output",
    Role.LOAD: r"load|demand|usage|consum|facility|residential|commercial|industrial",
}
UNITS = {"price": Role.PRICE, "temperature": Role.TEMPERATURE, "irradiance": Role.SOLAR}
LIKELIEST = (r"total|^ac |^ghi|dry|ambient|^air|electricity", r"\b(lb?mp|mw|kw|value)\b")
UNLIKELY = r"congest|loss|\b(mcc|mlc|dew|cell|dni|dhi|gas)\b"
NO_SERIES = r"\b(id|ptid|nbr|no|number|version|code|flag|year|pos|group|interval)\b"
REACTIVE = r"[km]var\b|\bq\b|reactive"
WHOLE_PRICE = ("lmp", "lbmp", "lmpprc", "total")
OF_WEATHER_FILES = {Role.TEMPERATURE: "temp_air", Role.SOLAR: "ghi"}


class Candidate(NamedTuple):
    role: Role
    settings: Block
    why: str


def _words(text: str) -> str:
    return " ".join(re.split(r"[\W_]+", text.lower())).strip()


def _role(text: str) -> Role | None:
    named = (role for role, pattern in WORDS.items() if re.search(pattern, _words(text)))
    return UNITS.get(parse_unit(text).kind) or next(named, None)


def candidates(given: InputFile, known: frozenset[str]) -> Iterator[Candidate]:
    """`known` are the names of the networks' buses and loads."""
    table, by_name = given.table, _role(given.path.stem)
    if given.path.suffix.lower() == ".epw":
        yield from (Candidate(role, {"column": name}, "it is weather") for role, name in OF_WEATHER_FILES.items())
        return
    if table is None:
        yield Candidate(by_name or Role.LOAD, {}, "the file's name says so" if by_name else "nothing says otherwise")
        return
    timed, across = _time_columns(table)
    numeric = [table.headers[at] for at in numeric_columns(table, timed)]
    if meters := _meters(given, table, numeric, timed, known):
        yield meters
        return
    where = _one_series(table, timed, {table.headers.index(header) for header in numeric})
    varying = [header for header in numeric if len({*table.column(table.headers.index(header))}) > 1] or numeric
    columns = [] if across else [header for header in varying if not re.search(NO_SERIES, _words(header))] or varying
    by_role: dict[Role | None, list[str]] = {}
    for header in columns:
        by_role.setdefault(_role(header), []).append(header)
    plain = [header for header in by_role.pop(None, []) if not re.search(REACTIVE, _words(header))]
    if by_name is Role.SOLAR:  # a site's own use of power is not the feeder's
        by_role.pop(Role.LOAD, None)
    for role, headers in by_role.items():
        assert role
        yield Candidate(role, _column(headers, numeric) | where, "its header says so")
    powers = [header for header in plain if parse_unit(header).kind in ("power", "energy", "current")]
    if by_name and by_name not in by_role and (plain or not by_role):
        yield Candidate(by_name, _column(plain, numeric) | where, "the file's name says so")
    elif not by_role or (powers and Role.LOAD not in by_role):
        yield Candidate(Role.LOAD, _column(powers or plain, numeric) | where, "nothing says otherwise")


def _time_columns(table: Table) -> tuple[set[int], bool]:
    """Return the columns that give the time, and whether the headers are times of day."""
    with suppress(LmvError):
        survey = TimeColumns(table, Dataset(path=table.name), Preamble(table), set(), across=True)
        return survey.used, bool(time_labels(survey))
    return set(), False


def _column(headers: list[str], numeric: list[str]) -> Block:
    if not headers or len(numeric) == 1:
        return {}

    def rank(header: str) -> tuple[bool, ...]:
        return not re.search(UNLIKELY, _words(header)), *(
            bool(re.search(pattern, _words(header))) for pattern in LIKELIEST
        )

    best = max(headers, key=rank)
    others = listing((f"`{header}`" for header in numeric if header != best), 6)
    return {"column": Guess(best, f"the file also has numbers in {others}.")}


def _meters(
    given: InputFile, table: Table, numeric: list[str], timed: set[int], known: frozenset[str]
) -> Candidate | None:
    reactive = re.search(REACTIVE, _words(given.path.stem))
    role, why = Role.METERED_KVAR if reactive else Role.METERED_KW, "it names buses or loads of the network"
    if len(numeric) > 1 and 2 * sum(key(header) in known for header in numeric) > len(numeric):
        return Candidate(role, {}, why)
    for at, header in enumerate(table.headers):
        names = {key(as_text(cell)) for cell in table.column(at)}
        is_key = at not in timed and re.search(r"meter|bus|node|load (id|name)|customer", _words(header))
        if is_key and len(names) > 1 and 2 * len(names & known) > len(names):
            values = [name for name in numeric if name != header]
            return Candidate(role, {"meter_column": header} | _column(values, values), why)
    return None


def _one_series(table: Table, timed: set[int], numeric: set[int]) -> Block:
    """Return a `where` that chooses one series, if the rows hold several."""
    rows, where, why = table.rows, dict[str, str](), []
    labels = [table.headers.index(header) for header in varying_labels(table, timed)]
    for at in sorted(labels, key=lambda at: (at in numeric, "name" not in key(table.headers[at]))):
        if len(rows) < 1.5 * len({tuple(row[at] for at in timed) for row in rows}) or len(rows) < 2:
            break
        choices = list(dict.fromkeys(as_text(row[at]) for row in rows))
        if 1 < len(choices) < len(rows) and (timed or at not in numeric):
            chosen = where[table.headers[at]] = next(
                (choice for choice in choices if key(choice) in WHOLE_PRICE), choices[0]
            )
            rows = [row for row in rows if as_text(row[at]) == chosen]
            why.append(f"`{table.headers[at]}` may be {listing(choices, 5)}")
    return (
        {"where": Guess(where, f"the file holds several series, so choose yours: {'; '.join(why)}.")} if where else {}
    )
