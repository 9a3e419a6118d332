"""What the columns of a series file are for: load, price, sun or temperature."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pandas as pd

from models.errors import LmvError, listing
from tasks.commands.start.draft import Guess
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.catalog.feeder_tables import Block
from tasks.inputs.series.layouts import times_in_headers
from tasks.inputs.series.survey import Survey, numeric_columns, varying_labels
from tasks.inputs.series.units import parse_unit
from tasks.inputs.tabular.notation import as_text
from tasks.inputs.tabular.sheets import read_sheets
from tasks.inputs.tabular.table import Table, read_table

ROLES = {  # each is also the name of its dataset, as `metered_kw` and `metered_kvar` are
    "price": r"price|preis|prix|precio|\bl?b?mps?\b|lb?mp|\b(spp|rrp)\b",
    "temperature": r"temp|dry ?bulb",
    "solar": r"solar|\b(pv|ghi|dni|dhi)\b|pvwatts|irradian|(system|array) output",
    "load": r"load|demand|usage|consum|facility|residential|commercial|industrial",
}
BY_UNIT = {"price": "price", "temperature": "temperature", "irradiance": "solar"}
LIKELIEST = (
    r"^(?!.*(congest|loss|\b(mcc|mlc|dew|cell|dni|dhi|gas)\b))",
    r"total|^ac |^ghi|dry|ambient|^air|electricity",
    r"\b(lb?mp|mw|kw|value)\b",
)
NO_SERIES = r"\b(id|ptid|nbr|no|number|version|code|flag|year|pos|group|interval)\b"
REACTIVE = r"[km]var\b|\bq\b|reactive"
SAMPLE_ROWS = 200_000
WHOLE_PRICE = ("lmp", "lbmp", "lmpprc", "total")


def plain(name: str) -> str:
    """Return a name's letters and digits, in lower case."""
    return re.sub(r"[^a-z\d]", "", name.casefold().replace("ω", "ohm"))


def _says(text: str, pattern: str) -> bool:
    return bool(re.search(pattern, re.sub(r"[\W_]+", " ", text.lower()).strip()))


def _role(text: str) -> str | None:
    return BY_UNIT.get(parse_unit(text).kind) or next((role for role in ROLES if _says(text, ROLES[role])), None)


def roles_in(path: Path, known: set[str]) -> Iterator[tuple[str, Block, str]]:
    """Yield each role with its dataset's settings and the reason. `known` are the plain names of buses and loads."""
    if path.suffix.lower() == ".epw":
        yield "temperature", {"column": "temp_air"}, "it is weather"
        yield "solar", {"column": "ghi"}, "it is weather"
        return
    table, timed, is_across, by_name = _longest_table(path), set[int](), False, _role(path.stem)
    with suppress(LmvError):
        if table.rows:
            survey = Survey(table, Dataset(path=table.name), set(), across=True)
            timed, is_across = survey.used, bool(times_in_headers(survey))
    times = [table.headers[at] for at in sorted(timed)]
    numeric = [] if is_across else [table.headers[at] for at in numeric_columns(table, timed)]
    rows = pd.DataFrame([[*map(as_text, row)] for row in table.rows], columns=table.headers)
    rows = rows.loc[:, ~rows.columns.duplicated()]
    if (meters := _meters(rows.drop(columns=times), numeric, known)) is not None:
        yield "metered_kvar" if _says(path.stem, REACTIVE) else "metered_kw", meters, "it names buses or loads"
        return
    varying = [header for header in numeric if rows[header].nunique() > 1] or numeric
    by_role, where = (
        defaultdict[str | None, list[str]](list),
        _one_series(rows, times, numeric, varying_labels(table, timed)),
    )
    for header in [header for header in varying if not _says(header, NO_SERIES)] or varying:
        by_role[_role(header)].append(header)
    others = [header for header in by_role.pop(None, []) if not _says(header, REACTIVE)]
    if by_name == "solar":  # a site's own use of power is not the feeder's
        by_role.pop("load", None)
    yield from ((str(role), _column(by_role[role], numeric) | where, "its header says so") for role in by_role)
    powers = [header for header in others if parse_unit(header).kind in ("power", "energy", "current")]
    if by_name and by_name not in by_role and (others or not by_role):
        yield by_name, _column(others, numeric) | where, "the file's name says so"
    elif not by_role or (powers and "load" not in by_role):
        yield "load", _column(powers or others, numeric) | where, "nothing says otherwise"


def _longest_table(path: Path) -> Table:
    """Return the first rows of the file's longest table, or an empty one if it has no plain table."""
    tables = [Table(path.name, [], [], [])]
    for sheet in read_sheets(path):
        with suppress(LmvError):
            tables.append(read_table(sheet._replace(rows=islice(sheet.rows, SAMPLE_ROWS), size=0)))
    return max(tables, key=lambda table: len(table.rows))


def _column(headers: list[str], numeric: list[str]) -> Block:
    if not headers or len(numeric) == 1:
        return {}
    best = max(headers, key=lambda header: [_says(header, pattern) for pattern in LIKELIEST])
    others = listing((f"`{header}`" for header in numeric if header != best), 6)
    return {"column": Guess(best, f"the file also has numbers in {others}.")}


def _meters(rows: pd.DataFrame, numeric: list[str], known: set[str]) -> Block | None:
    """Return the settings of a file of meters, which has a column or rows for each. Any other file gives None."""

    def are_known(names: Iterable[str]) -> bool:
        return len(distinct := set(map(plain, names))) > 1 and 2 * len(distinct & known) > len(distinct)

    if are_known(numeric):
        return {}
    for header in rows:
        if _says(header, r"meter|bus|node|load (id|name)|customer") and are_known(rows[header].unique()):
            values = [name for name in numeric if name != header]
            return {"meter_column": header} | _column(values, values)
    return None


def _one_series(rows: pd.DataFrame, times: list[str], numeric: list[str], labels: list[str]) -> Block:
    """Return a `where` that chooses one series, if the rows hold several."""
    where, why = dict[str, str](), []
    for header in sorted(labels, key=lambda label: (label in numeric, "name" not in plain(label))):
        choices = rows[header].unique().tolist()
        repeats = rows.duplicated(times).mean() >= 1 / 3 if times else header not in numeric
        if repeats and 1 < len(choices) < len(rows):
            where[header] = next((choice for choice in choices if plain(choice) in WHOLE_PRICE), choices[0])
            rows = rows[rows[header] == where[header]]
            why.append(f"`{header}` may be {listing(choices, 5)}")
    return {"where": Guess(where, f"the file holds several series, so choose yours: {'; '.join(why)}.")} if why else {}
