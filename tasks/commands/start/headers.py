"""Guessing which columns of a utility's table hold what, by their headers."""

import re

from tasks.inputs.tabular.columns import POWERS
from tasks.inputs.tabular.filed import FiledTable
from tasks.inputs.tabular.headings import parse_heading, without_period
from tasks.inputs.tabular.notation import is_number

NAMING = (  # the labels of a column of names, the likeliest first
    r"(feeder|circuit|ckt|facility|asset|equipment)s?(name)?",
    r"name",
    r".*(feeder|circuit|ckt|facility|asset|equipment)s?(name|id|no|number|code)?",
    r"(substation|power)?(bank|transformer)s?(name|id|no|number)?",
    r".*((sub)?station|primary|site|busbar|zone)s?(name|id|code)?",
)
RATING = r"rating|capacity|capability|limit|ampacity|firm|nameplate"
NO_AMOUNT = (
    r"deficien|utili[sz]|hosting|avail|remaining|spare|headroom|risk|transfer|date|time|hour|month|\dy|factor|pf$"
)
# For each column of ours: the labels that may mean it, the likeliest first, and the words that rule one out.
WORDS = {
    "parent": ((r"^parent", r"^(substation)?(bank|transformer)(name|id)?$"), "$^"),
    "case": ((r"^(forecast|growth)?(case|scenario)$",), "$^"),
    "year": ((r"^(forecast|planning|study|financial|fiscal)?(year|yr)$",), "$^"),
    "season": ((r"^(peak)?season$",), "$^"),
    "rating_mw": ((r"^rating$", rf"^(?!.*firm).*({RATING})", RATING), rf"emerg|generat|^pv|solar|export|{NO_AMOUNT}"),
    "firm_rating_mw": ((r"firm|^n1",), rf"non|emerg|{NO_AMOUNT}"),
    "generation_mw": ((r"^generation$",), "$^"),
    "growth": ((r"growth",), "$^"),
    "peak_mw": (
        (r"^peak$", r"peak|max.*(demand|load)", r"load|demand", r"forecast|actual|^$"),
        rf"growth|^min|minimum|{RATING}|{NO_AMOUNT}",
    ),
    "project_cost": ((r"^(project)?cost$", r"cost|capex"), "per"),
    "power_factor": ((r"powerfactor$|pf$",), "$^"),
    "kv": ((r"^$", r"(operating|nominal|secondary|^)voltage"), "$^"),
}
TEXTS = ("parent", "case", "year", "season")
KINDS = {"growth": ("share", None), "power_factor": ("share", None), "project_cost": ("money", None), "kv": ("kV",)}


def key(header: str) -> str:
    return re.sub(r"[^a-z\d]", "", header.casefold().replace("%", "percent").replace("ω", "ohm"))


def names_assets(header: str) -> int:
    """Return how likely it is that this heads the names, from 0 for not at all."""
    label = parse_heading(header).label
    return next((len(NAMING) - rank for rank, pattern in enumerate(NAMING) if re.fullmatch(pattern, label)), 0)


def guess_columns(table: FiledTable) -> dict[str, dict[str, list[int]]]:
    """Return, for each column of ours, the headers that the catalog should name, with the columns of each."""
    families: dict[tuple[str, str | None], list[int]] = {}  # columns that differ only in their year and season
    for at, heading in enumerate(table.headings):
        if heading.text and at != table.key:
            families.setdefault((heading.label, heading.kind), []).append(at)
    guessed = {"feeder": {table.headings[table.key].parts[-1].text: [table.key]}}
    for column in WORDS:
        periods: set[tuple[object, ...]] = set()
        for family in _candidates(table, families, column):
            its_periods = {table.headings[at].period for at in families[family]}
            # Such as a forecast beside this year's peak, or a winter rating that is worded otherwise.
            if not periods or (
                column in ("peak_mw", "rating_mw") and periods.isdisjoint(its_periods) and any(map(any, its_periods))
            ):
                periods |= its_periods
                positions = families.pop(family)
                text = table.headings[positions[0]].text
                guessed.setdefault(column, {})[without_period(text) if positions[1:] else text] = positions
    return guessed


def _candidates(
    table: FiledTable, families: dict[tuple[str, str | None], list[int]], column: str
) -> list[tuple[str, str | None]]:
    """Return the families that may hold a column, the likeliest first."""
    (patterns, unwanted), ranked = WORDS[column], []
    kinds = (None,) if column in TEXTS else KINDS.get(column, (*POWERS, None, ""))  # the reader names an unknown unit
    for (label, kind), positions in families.items():
        lowest = table.headings[positions[0]].lowest_label
        has_numbers = any(
            is_number(re.sub(r"[^\d.,]", "", str(row[at]))) for at in positions for row in table.rows.values()
        )
        if kind not in kinds or re.search(unwanted, lowest) or not (has_numbers or column in TEXTS):
            continue
        if not (label or column == "kv" or table.headings[positions[0]].year):
            continue
        # A heading above a group tells what a column is only if the column's own does not.
        is_told = any(re.search(pattern, lowest) for words, _ in WORDS.values() for pattern in words)
        ranks = [rank for rank, pattern in enumerate(patterns) if re.search(pattern, lowest if is_told else label)]
        ranked += [((kind == "", kind is None, ranks[0], kinds.index(kind)), (label, kind))] if ranks else []
    return [family for _, family in sorted(ranked, key=lambda pair: pair[0])]
