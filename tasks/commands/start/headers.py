"""Which column of a utility's table holds what, by its header."""

import re

from tasks.inputs.tabular.notation import is_number
from tasks.inputs.tabular.table import Table

ASSET = r"(feeder|circuit|ckt|facility|asset|equipment)"
RATING = r"rating|capacity|capability|limit|ampacity"
NOT_AN_AMOUNT = r"percent|pct|deficien|loading|utili[sz]|hosting|available|remaining|date|time|hour|month"
# For each column of ours: the headers that may hold it, the likeliest first, and the words that rule one out.
WORDS = {
    "feeder": ((rf"^{ASSET}$", rf"^{ASSET}name$", r"^name$", rf"{ASSET}(name|id|no|number)?$", r"^bank(name)?$"), "$^"),
    "parent": ((r"^parent", r"^(substation)?(bank|transformer)(name|id)?$"), "$^"),
    "case": ((r"^case$", r"^(forecast|growth)?(case|scenario)$"), "$^"),
    "shape": ((r"^shape$",), "$^"),
    "network": ((r"^network$",), "$^"),
    "year": ((r"^year$", r"^(forecast|planning|study)?(year|yr)$"), "$^"),
    "rating": ((r"^ratingm", rf"(normal|summer).*({RATING})", RATING), rf"emerg|generation|^pv|{NOT_AN_AMOUNT}"),
    "generation_mw": ((r"^generationmw$", r"(generation|pv|solar).*mw$"), "$^"),
    "peak_mw": ((r"^peakmw$", r"summer.*peak", r"peak", r"load|demand"), rf"growth|min|{NOT_AN_AMOUNT}"),
    "growth": ((r"growth",), "$^"),
    "project_cost": ((r"^(project)?cost$", r"cost"), "per"),
    "power_factor": ((r"^(powerfactor|pf)$",), "$^"),
    "kv": ((r"^kv$", r"voltage.*kv$"), "$^"),
    "generation_scale": ((r"^generationscale$",), "$^"),
}
TEXTS = ("feeder", "parent", "case", "shape", "network")
YEAR = re.compile(r"(?<!\d)20\d\d(?!\d)")


def key(header: str) -> str:
    return re.sub(r"[^a-z\d]", "", header.casefold().replace("%", "percent").replace("ω", "ohm"))


def _of_numbers(table: Table, header: str) -> bool:
    return any(map(is_number, table.column(table.headers.index(header))[:200]))


def asset_columns(table: Table) -> dict[str, str]:
    """The header for each of our columns that the table seems to have."""
    found: dict[str, str] = {}
    for column, (patterns, unwanted) in WORDS.items():
        free = [
            header
            for header in table.headers
            if header not in found.values()
            and not re.search(unwanted, key(header))
            and (column in TEXTS or _of_numbers(table, header))
        ]
        if header := next((one for pattern in patterns for one in free if re.search(pattern, key(one))), None):
            found[f"rating_{'mva' if 'mva' in key(header) else 'mw'}" if column == "rating" else column] = header
    return found


def year_columns(table: Table) -> dict[int, str]:
    """The peaks of a table that has a column for each year. It is empty for any other table."""
    found: dict[int, str] = {}
    for header in table.headers:
        if (year := YEAR.search(header)) and not re.search(rf"{RATING}|growth|min|cost|{NOT_AN_AMOUNT}", key(header)):
            found.setdefault(int(year[0]), header)
    return dict(sorted(found.items())) if len(found) > 1 else {}
