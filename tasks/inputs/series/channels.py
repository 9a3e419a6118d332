"""Files that give several channels for the same times, in blocks that each have a header of their own."""

from itertools import groupby, pairwise
from typing import NamedTuple

from models.errors import LmvError, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.formats.standard import PreparedSheet
from tasks.inputs.tabular.header import UNIT, Row, filled, is_date, is_datum
from tasks.inputs.tabular.notation import as_text, is_number, tidy
from tasks.inputs.tabular.sheets import Sheet


class _Block(NamedTuple):
    words: list[Row]  # its titles and its header
    rows: list[Row]

    @property
    def header(self) -> tuple[str, ...]:
        has_units = self.words[1:] and UNIT.fullmatch(filled(self.words[-1])[-1]) and len(filled(self.words[-1])) == 1
        return tuple(filled(self.words[-2 if has_units else -1]))

    @property
    def facts(self) -> dict[str, str]:
        """Return what its titles say, as `Channel: received` does, by the tidy key."""
        pairs = (filled(":".join(filled(row)).split(":")) for row in self.words[:-1])
        return {tidy(pair[0]): pair[1] for pair in pairs if len(pair) == 2 and not is_date(pair[1])}

    def by_time(self) -> dict[tuple[str, ...], Row]:
        return {
            time: row
            for row in self.rows
            if (time := tuple(as_text(cell) for cell in row if is_datum(cell) and not is_number(cell)))
        }


def one_channel(sheet: Sheet, spec: Dataset) -> PreparedSheet:
    """Return the sheet with only the blocks that `column` and `where` choose, if its blocks are channels."""
    rows = list(sheet.rows)
    runs = [(is_words, list(run)) for is_words, run in groupby(filter(filled, rows), _is_words)]
    blocks = [_Block(words, run) for (is_words, words), (_, run) in pairwise(runs) if is_words]
    if not _rivals(blocks):
        return PreparedSheet("", sheet._replace(rows=iter(rows)), spec, {})
    titled = {key for block in blocks for key in block.facts}
    of_titles = {tidy(key): tidy(value) for key, value in spec.where.items() if tidy(key) in titled}
    chosen = [
        block
        for block in blocks
        if (not spec.column or tidy(spec.column) in {tidy(cell) for row in block.words for cell in row})
        and all(tidy(block.facts.get(key)) == value for key, value in of_titles.items())
    ]
    if rivals := _rivals(chosen or blocks):
        raise LmvError(f"{sheet.name} has several channels for the same times. Choose one with {rivals}.")
    titles = [] if chosen[0] is blocks[0] else [row for row in blocks[0].words if len(filled(row)) == 1]
    kept = [*titles, *chosen[0].words, *(row for block in chosen for row in block.rows)]
    spec = spec.model_copy(
        update={"where": {key: value for key, value in spec.where.items() if tidy(key) not in titled}}
    )
    dropped = {"of another channel, or between blocks": len(rows) - len(kept)}
    lines = {id(row): line for line, row in enumerate(rows, 1)}
    return PreparedSheet("", sheet._replace(rows=iter(kept)), spec, dropped, tuple(lines[id(row)] for row in kept))


def _is_words(row: Row) -> bool:
    """Say whether a row is a title or a header. A title may hold a number, as `Meter,1234` does."""
    return (
        not is_datum(row[0]) and (len(filled(row)) <= 2 or not any(map(is_datum, row))) and not any(map(is_date, row))
    )


def _rivals(blocks: list[_Block]) -> str:
    """Return the setting that chooses among blocks with other values for the same times, or "" if there are none."""
    first: dict[tuple[str, ...], tuple[_Block, Row]] = {}
    for block in blocks if len(blocks) > 1 else ():
        rows = block.by_time()
        others = [first[time][0] for time, row in rows.items() if first.setdefault(time, (block, row))[1] != row]
        if 2 * len(others) > len(rows):
            other = others[0]
            if other.header != block.header:
                choices = dict.fromkeys(f"`{block.header[-1]}`" for block in blocks if block.header[1:])
                return f"`column`, from {listing(choices)}"
            for key, value in block.facts.items():
                if other.facts.get(key, value) != value:
                    return f"`where`, such as `where: {{{key}: {value}}}`"
    return ""
