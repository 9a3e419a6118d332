"""What the lines above a table say of it."""

import re
from itertools import pairwise

from tasks.inputs.tabular.notation import as_text, filled, is_number, tidy, to_number
from tasks.inputs.tabular.table import Table

FEWEST_KEYS = 3  # in a row of names, above a row of their values


class Preamble:
    def __init__(self, table: Table) -> None:
        self.facts: dict[str, str] = {}  # by tidy name, from `name,value`, `name: value`, or a row above a row
        paired = set()
        for number, (names, values) in enumerate(pairwise(table.above)):
            wide = min(len(filled(names)), len(filled(values))) >= FEWEST_KEYS
            if wide and not any(map(is_number, names)) and any(map(is_number, values)):
                self.facts |= {tidy(name): as_text(value) for name, value in zip(names, values, strict=False)}
                paired |= {number, number + 1}
        others = [filled(row) for number, row in enumerate(table.above) if number not in paired]
        for cells in others:
            if len(cells) == 2 or (len(cells) > 2 and cells[0].endswith(":")):
                self.facts.setdefault(tidy(cells[0].strip("#:= ")), cells[1])
            for part in (part for cell in cells for part in re.split(r" / |; ", cell)):
                if match := re.fullmatch(r"[#\s]*([^\d:=]{2,40})[:=]\s*(.+)", part):
                    self.facts.setdefault(tidy(match[1]), match[2])
        self.lines = [" ".join(cells) for cells in others]
        self.station_offset = _station_offset(table)
        # A weather file gives its place. Its months may come from different years.
        self.is_weather = self.station_offset is not None or {"latitude", "longitude"} <= self.facts.keys()

    @property
    def says_ending(self) -> bool | None:
        text = " ".join([*self.lines, *self.facts.values()]).lower()
        if re.search(r"(hours?|interval|period)[- ]ending|end of (the )?(period|interval|hour)", text):
            return True
        if re.search(r"(beginning|start|middle) of (the )?(period|interval|hour)", text):
            return False
        return True if self.station_offset is not None else None


def _station_offset(table: Table) -> float | None:
    """TMY3 and SolarAnywhere begin with a station: number, name, state, zone, latitude, longitude and height."""
    cells = table.above[0][3:7] if len(table.above) == 1 else []
    if len(cells) < 4 or not all(map(is_number, [table.above[0][0], *cells])):
        return None
    offset, latitude, longitude, _ = (to_number(as_text(cell).replace(",", "."), ".") or 0.0 for cell in cells)
    return offset if abs(offset) <= 14 and abs(latitude) <= 90 and abs(longitude / 15 - offset) < 4 else None
