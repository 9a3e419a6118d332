"""The catalog's lines for tables of assets and for a forecast, with a guess at which header holds what."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from models.errors import LmvError, listing
from tasks.commands.start.draft import CatalogDraft, Guess, settled
from tasks.inputs.catalog.feeder_tables import Block, FeederTable
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.names import as_folder_name, folded
from tasks.inputs.forecasts.asset_table import ASSET_COLUMNS, TableAsset, read_assets
from tasks.inputs.forecasts.forecast_table import COLUMNS, Forecast
from tasks.inputs.tabular.columns import EITHER_MARK, POWERS, Columns, Records
from tasks.inputs.tabular.filed import FiledTable
from tasks.inputs.tabular.headings import SEASON, YEAR, Heading, parse_heading

DISCOUNT_RATE = 0.07
STATED_KV = re.compile(r"(?i)(\d+(?:\.\d+)?) ?kv(?![a-z])")
NAMING = (  # the labels of a column of names, the likeliest last
    r"(from|f)?(node|bus)|from",
    r".*((sub)?station|primary|site|busbar|zone)s?(name|id|code)?",
    r"(substation|power)?(bank|transformer)s?(name|id|no|number)?",
    r".*(feeder|circuit|ckt|facility|asset|equipment)s?(name|id|no|number|code)?",
    r"name",
    r"(feeder|circuit|ckt|facility|asset|equipment)s?(name)?",
)
RATING = r"rating|capacity|capability|limit|ampacity|firm|nameplate"
NO_AMOUNT = (
    r"deficien|utili[sz]|hosting|avail|remaining|spare|headroom|risk|transfer|date|time|hour|month|\dy|factor|pf$"
)


class Clue(NamedTuple):
    """How a column is known. Both its labels and its kinds of unit have the likeliest first."""

    labels: tuple[str, ...]
    kinds: tuple[str | None, ...] = (None,)
    unless: str = "$^"  # words that rule a header out


ANY_POWER = (*POWERS, None, "")  # the reader names a unit that is not understood
CLUES = {
    "parent": Clue((r"^parent", r"^(substation)?(bank|transformer)(name|id)?$")),
    "case": Clue((r"^(forecast|growth)?(case|scenario)$",)),
    "year": Clue((r"^(forecast|planning|study|financial|fiscal)?(year|yr)$",)),
    "season": Clue((r"^(peak)?season$",)),
    "rating_mw": Clue(
        (r"^rating$", rf"^(?!.*firm).*({RATING})", RATING), ANY_POWER, rf"emerg|generat|^pv|solar|export|{NO_AMOUNT}"
    ),
    "firm_rating_mw": Clue((r"firm|^n1",), ANY_POWER, rf"non|emerg|{NO_AMOUNT}"),
    "generation_mw": Clue((r"^generation$",), ANY_POWER),
    "growth": Clue((r"growth",), ("share", None)),
    "peak_mw": Clue(
        (r"^peak$", r"peak|max.*(demand|load)", r"load|demand|poe", r"forecast|actual|^$"),
        ANY_POWER,
        rf"growth|^min|minimum|average|avg|mean|{RATING}|{NO_AMOUNT}",
    ),
    "project_cost": Clue((r"^(project)?cost$", r"cost|capex"), ("money", None), "per"),
    "power_factor": Clue((r"powerfactor$|pf$",), ("share", None)),
    "kv": Clue((r"^$", r"(operating|nominal|secondary|^)voltage"), ("kV",)),
}


class InputFile(NamedTuple):
    path: Path
    table: FiledTable | None = None  # its first rows
    sheet: str | None = None  # in a workbook of several
    columns: Block = {}  # noqa: RUF012 - a guess at the catalog's `columns`


def names_rows(header: str) -> int:
    """Return how likely it is that this heads the names, from 0 for not at all."""
    label = parse_heading(header).label
    return max((rank for rank, pattern in enumerate(NAMING, 1) if re.fullmatch(pattern, label)), default=0)


def guess_columns(table: FiledTable) -> Block:
    """Return, for each column of ours, the header or the headers that the catalog should name."""
    families = defaultdict[object, list[Heading]](list)  # columns that differ only in their year and season
    for heading in (heading for heading in table.headings if heading.text and heading.at != table.key):
        families[heading.label, heading.kind].append(heading)
    names, kinds = list(map(folded, table.column(table.key))), set[str | None]()
    guessed = defaultdict(list, feeder=[table.headings[table.key].parts[-1].text])
    for column, clue in CLUES.items():
        ranks = {family: rank for family in families if (rank := _rank(table, families[family], column, clue))}
        taken = set[tuple[object, ...]]()
        for family in sorted(ranks, key=ranks.__getitem__):
            (first, *others), periods = families[family], {heading.period for heading in families[family]}
            # Such as a forecast beside this year's peak, or a winter rating that is worded otherwise.
            adds = column in ("peak_mw", "rating_mw") and taken.isdisjoint(periods) and any(map(any, periods))
            if adds or not taken:
                guessed[column].append(_without_period(first) if others else first.text)
                taken, kinds = taken | periods, kinds | ({first.kind} if column.endswith("_mw") else set())
                del families[family]
    if kinds <= {"MW"}:
        guessed.pop("power_factor", None)  # the utility's own deficiency is then the peak less the rating
    if len(set(names)) < len(names) and not guessed.keys() & {"year", "season", "case"}:
        # Feeders may be numbered anew in each substation, whose column then completes their names.
        naming = (heading for heading in table.headings if heading.at != table.key and names_rows(heading.text))
        pairs = {heading.text: set(zip(table.column(heading.at), names, strict=True)) for heading in naming}
        guessed["feeder"][:0] = [header for header in pairs if len(pairs[header]) == len(names)][:1]
    return {column: headers if headers[1:] else headers[0] for column, headers in guessed.items()}


def _rank(table: FiledTable, family: list[Heading], column: str, clue: Clue) -> tuple[int, ...] | None:
    """Return a key that sorts the likeliest family of columns first, or None if this one cannot hold the column."""
    heading, cells = family[0], [folded(cell) for each in family for cell in table.column(each.at)]
    # A heading above a group tells what a column is only if the column's own does not.
    is_told = any(re.search(pattern, heading.lowest_label) for other in CLUES.values() for pattern in other.labels)
    label = heading.lowest_label if is_told else heading.label
    ranks = [rank for rank, pattern in enumerate(clue.labels) if re.search(pattern, label)]
    if not ranks or heading.kind not in clue.kinds or re.search(clue.unless, heading.lowest_label):
        return None
    if column == "parent" and ranks[0] and set(filter(None, cells)).isdisjoint(map(folded, table.column(table.key))):
        return None  # the banks have no rows of their own
    if label.endswith("loading") and heading.kind is None and any(other.kind in POWERS for other in table.headings):
        return None  # beside columns that state their unit, it may be a share of the rating
    if clue.kinds != (None,) and not (re.search(r"\d", "".join(cells)) and (label or heading.year or column == "kv")):
        return None
    return heading.kind == "", heading.kind is None, ranks[0], clue.kinds.index(heading.kind)


def _without_period(heading: Heading) -> str:
    """Return a header without its year and its season, so that it stands for all."""
    text = heading.text.replace("_", " ")
    for pattern in (YEAR, SEASON):
        text = re.sub(pattern.pattern, " ", text, count=1, flags=re.IGNORECASE)
    return " ".join(re.sub(r"\(\s*\)", "", text).split())


def _is_dated(table: FiledTable, columns: Block) -> bool:
    return "year" in columns or any(heading.year for heading in table.headings)


def is_of_loads(table: FiledTable, is_timed: bool) -> bool:
    """Say whether a table has ratings, peaks or growth. Ratings in percent count, so that their error is given."""
    columns, is_list = guess_columns(table), len(set(table.column(table.key))) == len(table.rows)
    has_loads = columns.keys() & {"peak_mw", "growth"} and (is_list or _is_dated(table, columns))
    in_percent = any(heading.kind == "share" and re.search(RATING, heading.label) for heading in table.headings)
    is_of_buses = names_rows(table.headings[table.key].parts[-1].text) == 1
    return not is_of_buses and ("rating_mw" in columns or bool((has_loads or in_percent) and not is_timed))


def add_tables(draft: CatalogDraft, files: list[InputFile]) -> tuple[bool, int | None]:
    """Return whether the tables have costs, and the year with which the tables begin.

    A table with years is the forecast if it speaks of feeders that the study has already, or if it has no ratings.
    """
    known, years, forecast = set(map(folded, draft.sections["feeders"])), set[int](), Forecast()
    assets = list[TableAsset]()
    tables = [(given, given.table, _is_dated(given.table, given.columns)) for given in files if given.table]
    for given, table, is_dated in sorted(tables, key=lambda each: ("rating_mw" not in each[0].columns, each[2])):
        names = set(map(folded, table.column(table.key))) - {""}
        if "rating_mw" in given.columns and 2 * len(names & known) < len(names):
            block, read = _reading(draft, given, ASSET_COLUMNS, needs_factor=True)
            if len(files) == 1 and "peak_mw" not in read.headings:
                raise _lacks(table, "peaks")
            trees = read_assets(read, TableOfLoads(**settled(block)), forecast)
            network = {"assets": draft.path(given.path)} | block
            draft.add("feeders", as_folder_name(given.path.stem), {"network": network})
            known, assets = known | names, assets + [asset for tree in trees for asset in tree]
            years |= _years(read) if forecast.is_given or len(_years(read)) == 1 else set()
        elif not known:
            raise _lacks(table, "ratings")
        elif is_dated and not forecast.is_given:
            needs_factor = not any("power_factor" in asset.row for asset in assets)
            block, read = _reading(draft, given, COLUMNS, needs_factor)
            draft.sections["forecast"] = {"path": draft.path(given.path)} | block
            years, forecast.is_given = years | _years(read), True
        else:
            draft.unused.append(f"{table.name}: it adds no rated asset and no first forecast. Join it to the other.")
    rate = Guess(DISCOUNT_RATE, "a usual rate. Give your utility's.")
    if years and forecast.is_given:
        years |= {min(years) - 1} if any(asset.forecast and "peak_mw" in asset.row for asset in assets) else set()
        draft.sections["study"]["horizon"] = {"years": min(max(years) - min(years) + 1, 50), "discount_rate": rate}
    elif any("growth" in asset.row for asset in assets):
        draft.sections["study"]["horizon"] = {"years": Guess(5, "a usual span."), "growth": 0, "discount_rate": rate}
    return any(asset.cost is not None for asset in assets), min(years, default=None)


def _lacks(table: FiledTable, what: str) -> LmvError:
    shares = [f"`{each.text}`" for each in table.headings if each.kind == "share" or each.label.endswith("loading")]
    remedy = f"A percentage is none, and a loading needs its unit: {listing(shares)}." if shares else "Add one."
    return LmvError(f"{table.name} has no column of {what} in MW, MVA or amps, and no other file gives them. {remedy}")


def _years(read: Records) -> set[int]:
    """Return those that the table has figures for. A year's growth is counted from the year before."""
    dated = [(values["year"], column) for _, values, _ in read.records if "year" in values for column in values]
    years = {year for year, column in dated if column.startswith(("peak", "rating"))}
    return years | {year - step for year, column in dated if column == "growth" for step in (0, year not in years)}


def _reading(draft: CatalogDraft, given: InputFile, schema: Columns, needs_factor: bool) -> tuple[Block, FeederTable]:
    """Return the settings with which the table reads, and its records."""
    columns = {column: headers for column, headers in given.columns.items() if column in schema}
    block: Block = {"sheet": given.sheet} if given.sheet else {}
    is_ours = all(column == header for column, header in columns.items())
    block["columns"] = columns if is_ours else Guess(columns, "by their headers. A power with no unit is taken for MW.")
    read = FeederTable(given.path, schema, spec=TableOfLoads(**settled(block)))
    causes = (cause for record in read.records for cause, _ in record.faults.values())
    if not read.table.decimal and any(cause.startswith(EITHER_MARK) for cause in causes):
        block["decimal"] = Guess(
            "," if read.table.sheet.separator == ";" else ".", "its numbers could have either mark."
        )
        read = FeederTable(given.path, schema, spec=TableOfLoads(**settled(block)))
    if any(column.endswith("_a") for column in read.stated) and (kv := STATED_KV.search(" ".join(read.table.remarks))):
        block["kv"] = Guess(float(kv[1]), f"`{kv[0]}` stands in a title.")
    apparent = {column.split("_")[0] for column in read.stated if column.endswith(("_a", "_mva"))}
    if apparent and needs_factor and "power_factor" not in read.stated:
        same = Guess(1.0, "peaks and ratings are both apparent power, so each MVA is taken for a MW.")
        usual = Guess(0.95, "a usual one, to set MW against MVA or amps.")
        block["power_factor"] = same if {"peak", "rating"} <= apparent else usual
    if unused := [f"`{heading.text}`" for heading in sorted(read.unused, key=lambda heading: not heading.season)]:
        draft.unused.append(f"{read.name}: {listing(unused, 50)}.")
    return block, read
