"""Known assets, written in a random mix of layouts and units, come back as they were or as an error with the cause."""

import csv
import math
import random
from itertools import product

import openpyxl
import pandas as pd
import pytest

from lmv import LmvError
from tasks.commands.start.draft import CatalogDraft, settled
from tasks.commands.start.sorting import sort_files
from tasks.commands.start.tables import add_tables
from tasks.inputs.catalog.loader import load_catalog
from tests.support.assets import peaks_and_ratings, tables

NAMES = ["02", "0042", "2", "Elm Street", "Zürich 1101", "NA", "Total Refinery", "2025"]
KV, POWER_FACTOR = 11.0, 0.8
MVA = 1 / POWER_FACTOR
PER_MW = {"MW": 1, "kW": 1e3, "MVA": MVA, "kVA": 1e3 * MVA, "A": 1e3 * MVA / math.sqrt(3) / KV, "hp": 1341, "%": 10}
PER_DOLLAR = {"$": 1, "$k": 1e-3, "$000": 1e-3, "$M": 1e-6, "£ million": 1e-6}
WORDS = {"rating": ["Rating", "Firm capacity", "Facility Rating"], "peak": ["Peak", "Maximum demand", "Loading"]}
YEARS = [lambda year: year, lambda year: f"{year}/{year % 100 + 1}", lambda year: f"FY{year % 100}"]
HOURS = pd.Series([0.5, 1.0], pd.to_datetime(["2021-04-30 23:00", "2021-05-01 00:00"]))  # of winter, and of summer


class Filing:
    def __init__(self, seed):
        self.random = pick = random.Random(seed)
        self.names = pick.sample(NAMES, 3)
        self.periods = {
            "Year": pick.choice([[None], [2021, 2022, 2023]]),
            "Season": pick.choice([[None], ["Summer", "Winter"]]),
        }
        self.across = [part for part, values in self.periods.items() if values[0] and pick.random() < 0.6]
        self.down = [part for part, values in self.periods.items() if values[0] and part not in self.across]
        self.units = {what: pick.choices(list(PER_MW), [8] * 5 + [1, 1])[0] for what in WORDS}
        self.words = {what: pick.choice(words) for what, words in WORDS.items()}
        self.money, self.year = pick.choice(list(PER_DOLLAR)), pick.choice(YEARS)
        keys = product(self.names, *self.periods.values())
        self.mw = {key: {what: pick.randint(200, 3000) / 100 for what in WORDS} for key in keys}
        self.costs = {name: pick.randint(1, 900) * 10_000 for name in self.names}

    def _written(self, part, value):
        return self.year(value) if part == "Year" else value

    def _figures(self):
        """The columns of figures: each a period across and a quantity, with either outermost."""
        periods = [
            dict(zip(self.across, values, strict=True)) for values in product(*map(self.periods.get, self.across))
        ]
        self.periods_outside = self.random.random() < 0.5
        pairs = product(periods, WORDS) if self.periods_outside else (pair[::-1] for pair in product(WORDS, periods))
        return list(pairs)

    def _header(self, figures):
        stacked, unit_row = self.random.random() < 0.6, self.random.random() < 0.3
        style = self.random.choice(["{} ({})", "{} [{}]"])
        columns = []
        for period, what in figures:
            name = self.words[what] if unit_row else style.format(self.words[what], self.units[what])
            when = [self._written(part, value) for part, value in period.items()]
            levels = [*when, name] if self.periods_outside else [name, *when]
            columns.append(levels if stacked else [" ".join(map(str, levels))])
        depth, level = len(columns[0]), self.random.choice([0, -1])
        merged = [
            [cell if at == depth - 1 or column[: at + 1] != before[: at + 1] else "" for at, cell in enumerate(column)]
            for before, column in zip([[], *columns], columns, strict=False)
        ]
        plain = [self.random.choice(["Feeder", "Substation name"]), *self.down, "Voltage (kV)", "Power factor"]
        plain.append(f"Project cost ({self.money})")
        left = [[name if at == level % depth else "" for at in range(depth)] for name in plain]
        rows = [list(row) for row in zip(*left, *merged, strict=True)]
        return rows + [[""] * len(plain) + [self.units[what] for _, what in figures]] * unit_row

    def rows(self):
        figures, body, pick = self._figures(), [], self.random
        for name, *values in product(self.names, *map(self.periods.get, self.down)):
            when = dict(zip(self.down, values, strict=True))
            row = [name, *map(self._written, when, values), KV, POWER_FACTOR, self.costs[name] * PER_DOLLAR[self.money]]
            for period, what in figures:
                key = name, (when | period).get("Year"), (when | period).get("Season")
                row.append(self.mw[key][what] * PER_MW[self.units[what]])
            body.append(row)
        pick.shuffle(body)
        width = len(body[0])
        body += [["Total", *[""] * (width - 2), 99.5]] * pick.randint(0, 1)
        notes = pick.choice([[], [["* Synthetic"]], [[], ["Source: planning"], ["Draft"]]])
        return [*pick.choice([[], [["Grid needs, 2020"]], [["Appendix E"], []]]), *self._header(figures), *body, *notes]

    def save(self, folder):
        rows, form = self.rows(), self.random.choice(["xlsx", ",", ";", "\t"])
        if form == "xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append([cell if cell != "" else None for cell in row])
            book.save(folder / "filing.xlsx")
            return folder / "filing.xlsx"
        marks = str.maketrans(".,", ",.") if form == ";" else {}
        style = self.random.choice(["{:.9f}", "{:,.9f}"])
        with (folder / "filing.csv").open(
            "w", encoding=self.random.choice(["utf-8-sig", "cp1252", "utf-16"]), newline=""
        ) as file:
            for row in rows:
                cells = [style.format(cell).translate(marks) if isinstance(cell, float) else cell for cell in row]
                csv.writer(file, delimiter=form).writerow(cells)
        return folder / "filing.csv"


def read_back(filing, folder):
    """With the columns that `lmv init` guesses."""
    draft = CatalogDraft(folder)
    add_tables(draft, sort_files([str(filing.save(folder))], [])["assets or forecast"])
    network = settled(draft.sections["feeders"]["filing"]["network"])
    return load_catalog(tables(folder, None, HOURS, network=network).catalog)


@pytest.mark.parametrize("seed", [*range(80), 450, 452])
def test_the_assets_come_back_or_the_cause_is_named(tmp_path, seed):
    filing = Filing(seed)
    if foreign := {*filing.units.values()} & {"hp", "%"}:
        with pytest.raises(LmvError, match="|".join(f"`[^`]*{unit}[^`]*`" for unit in foreign)):
            read_back(filing, tmp_path)
        return
    catalog = read_back(filing, tmp_path)
    assert {entry.name: entry.settings.project.cost for entry in catalog.entries} == pytest.approx(filing.costs)
    right = {
        (name, "", year, *([season.lower()] if season else [])): (mw["peak"], mw["rating"])
        for (name, stated, season), mw in filing.mw.items()
        for year in ([stated] if stated else [2021, 2022, 2023])
    }
    assert peaks_and_ratings(catalog) == {key: pytest.approx(pair) for key, pair in right.items()}
