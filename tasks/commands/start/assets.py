"""The catalog's lines for tables of assets and for a forecast."""

import re

from models.errors import LmvError, listing
from tasks.commands.start.draft import Block, CatalogDraft, Guess, settled
from tasks.commands.start.headers import guess_columns, names_assets
from tasks.commands.start.networks import STATED_KV
from tasks.commands.start.sorting import InputFile
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.names import as_folder_name, folded
from tasks.inputs.forecasts import asset_table, facilities
from tasks.inputs.tabular.columns import EITHER_MARK, ColumnSpec, Records, read_records
from tasks.inputs.tabular.filed import FiledTable
from tasks.inputs.tabular.notation import as_text, is_number

USUAL_POWER_FACTOR = 0.95
DISCOUNT_RATE = 0.07


def add_tables(draft: CatalogDraft, tables: list[InputFile]) -> tuple[bool, int | None]:
    """Return whether the tables have costs, and the year with which the tables begin.

    A table with years is the forecast if it speaks of feeders that the study has already, or if it has no ratings.
    """
    known, years = set(map(folded, draft.sections["feeders"])), set[int]()
    assets = list[asset_table.TableAsset]()
    for given in sorted(tables, key=lambda given: (not _has(given, "rating_mw"), _is_dated(given))):
        assert given.filed
        names = {folded(row[given.filed.key]) for row in given.filed.rows.values()} - {""}
        if _has(given, "rating_mw") and 2 * len(names & known) < len(names):
            block, read = _reading(draft, given, asset_table.COLUMNS, needs_power_factor=True)
            if len(tables) == 1 and "peak_mw" not in read.positions:
                raise _lacks(read.table, "peaks")
            trees, _ = asset_table.read_assets(given.path, TableOfLoads.model_validate(settled(block)))
            network = {"assets": draft.path(given.path)} | block
            draft.add("feeders", as_folder_name(given.path.stem), {"network": network})
            added = [asset for tree in trees for asset in tree]
            known, assets = known | names, assets + added
            years |= _years(read) if len(_years(read)) == 1 or any(asset.years for asset in added) else set()
        elif not known:
            raise _lacks(given.filed, "ratings")
        elif _is_dated(given) and "forecast" not in draft.sections and not any(asset.years for asset in assets):
            has_power_factor = any("power_factor" in asset.row for asset in assets)
            block, read = _reading(draft, given, facilities.COLUMNS, needs_power_factor=not has_power_factor)
            draft.sections["forecast"] = {"path": draft.path(given.path)} | block
            years |= _years(read)
        else:
            draft.unused.append(
                f"{given.filed.name}: it adds no rated asset, and no first forecast. Join it to the other table."
            )
    rate = Guess(DISCOUNT_RATE, "a usual rate. Give your utility's.")
    if years and ("forecast" in draft.sections or any(asset.years for asset in assets)):
        years |= {min(years) - 1 for asset in assets if asset.years and "peak_mw" in asset.row}  # today's peak
        draft.sections["study"]["horizon"] = {"years": min(max(years) - min(years) + 1, 50), "discount_rate": rate}
    elif any("growth" in asset.row for asset in assets):
        draft.sections["study"]["horizon"] = {"years": Guess(5, "a usual span."), "growth": 0, "discount_rate": rate}
    return any(asset.cost is not None for asset in assets), min(years, default=None)


def _lacks(table: FiledTable, what: str) -> LmvError:
    shares = listing(f"`{heading.text}`" for heading in table.headings if heading.kind == "share")
    return LmvError(
        f"{table.name} has no column of {what} in MW, MVA or amps, and no other file gives them. "
        + (f"A percentage is none: {shares}." if shares else "Add one.")
    )


def _years(read: Records) -> set[int]:
    """Return those that the table has figures for. A year's growth is counted from the year before."""
    dated = [record.values for record in read.records if "year" in record.values]
    years = {values["year"] for values in dated if any(column.startswith(("peak", "rating")) for column in values)}
    return years | {
        values["year"] - step for values in dated if "growth" in values for step in (0, values["year"] not in years)
    }


def _has(given: InputFile, column: str) -> bool:
    return bool(given.filed and column in guess_columns(given.filed))


def _is_dated(given: InputFile) -> bool:
    assert given.filed
    return _has(given, "year") or any(heading.year for heading in given.filed.headings)


def _reading(
    draft: CatalogDraft, given: InputFile, schema: dict[str, ColumnSpec], needs_power_factor: bool
) -> tuple[Block, Records]:
    """Return the settings with which the table reads, and its records."""
    table = given.filed
    assert table
    guessed = {column: headers for column, headers in guess_columns(table).items() if column in schema}
    names = [folded(row[table.key]) for row in table.rows.values()]
    for header, (at, *_) in guessed.get("parent", {}).copy().items():
        if "parent" not in header.lower() and {*names}.isdisjoint(
            folded(row[at]) or "-" for row in table.rows.values()
        ):
            del guessed["parent"]  # the banks have no rows of their own
    if len(set(names)) < len(names) and not guessed.keys() & {"year", "season", "case"}:
        guessed["feeder"] = _telling_apart(table) | guessed["feeder"]
    powers = [at for column in guessed if column.endswith("_mw") for ats in guessed[column].values() for at in ats]
    if all(table.headings[at].kind == "MW" for at in powers):
        guessed.pop("power_factor", None)  # the utility's own deficiency is then the peak less the rating
    columns = {column: [*headers] if len(headers) > 1 else next(iter(headers)) for column, headers in guessed.items()}
    block: Block = {"sheet": given.sheet} if given.sheet else {}
    is_ours = all(column == header for column, header in columns.items())
    block["columns"] = columns if is_ours else Guess(columns, "by their headers. A power with no unit is taken for MW.")
    read = read_records(given.path, TableOfLoads.model_validate(settled(block)), schema, "feeder")
    if any(fault.cause == EITHER_MARK for record in read.records for fault in record.faults.values()):
        block["decimal"] = Guess("," if table.separator == ";" else ".", "its numbers could have either mark.")
        read = read_records(given.path, TableOfLoads.model_validate(settled(block)), schema, "feeder")
    stated = {column for record in read.records for column in record.values}
    if any(column.endswith("_a") for column in stated) and (kv := STATED_KV.search(" ".join(table.remarks))):
        block["kv"] = Guess(float(kv[1]), f"`{kv[0]}` stands in a title.")
    apparent = {column.split("_")[0] for column in stated if re.search("_(a|mva)$", column)}
    if apparent and needs_power_factor and "power_factor" not in stated:
        usual = Guess(USUAL_POWER_FACTOR, "a usual one, to set MW against MVA or amps.")
        same = Guess(1.0, "peaks and ratings are both apparent power, so each MVA is taken for a MW.")
        block["power_factor"] = same if {"peak", "rating"} <= apparent else usual
    unused = sorted(set(range(len(table.headings))).difference(*read.positions.values()))
    if figures := [table.headings[at] for at in unused if any(is_number(row[at]) for row in table.rows.values())]:
        seasonal_first = sorted(figures, key=lambda heading: not heading.season)
        draft.unused.append(f"{table.name}: {listing((f'`{heading.text}`' for heading in seasonal_first), 50)}.")
    return block, read


def _telling_apart(table: FiledTable) -> dict[str, list[int]]:
    """Feeders may be numbered anew in each substation. Return the column that completes their names, if one does."""
    for at, heading in enumerate(table.headings):
        pairs = {(as_text(row[at]), as_text(row[table.key])) for row in table.rows.values()}
        if names_assets(heading.text) and len(pairs) == len(table.rows):
            return {heading.text: [at]}
    return {}
