"""What differs between two snapshots of a study, and why."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial
from typing import Any

from models.errors import counted
from tasks.report.causes import RELEASE, UPGRADED, causes
from tasks.report.snapshot import NEED_FIGURES, FeederSnapshot, Snapshot
from tasks.report.summary import gist
from tasks.report.tables import LABEL, TABLES, Column, Row, Rows, written

NOISE = 1e-6  # the share by which a figure may differ between machines
COLUMNS = {column.key: column for name in ("needs", "summary") for column in TABLES[name].columns}
PRICE = r"below [\d,.]+"  # in a verdict; it is a figure of its own too
NO_CAUSE = "no input or setting differs"


class Kind(StrEnum):
    """In order of weight."""

    VERDICT = "verdict"
    NEED_APPEARED = "need appeared"
    NEED_WENT = "need went"
    RESULTS_LOST = "results lost"
    RESULTS_GAINED = "results gained"
    FEEDER_ADDED = "feeder added"
    FEEDER_REMOVED = "feeder removed"
    FIGURE = "figure"
    CAUSE = "cause"


COUNTED = {
    Kind.VERDICT: ("verdict", "turned"),
    Kind.NEED_APPEARED: ("need", "appeared"),
    Kind.NEED_WENT: ("need", "went"),
    Kind.RESULTS_LOST: ("feeder", "failed or fell behind"),
    Kind.RESULTS_GAINED: ("feeder", "caught up"),
    Kind.FEEDER_ADDED: ("feeder", "joined the study"),
    Kind.FEEDER_REMOVED: ("feeder", "left the study"),
    Kind.FIGURE: ("figure", "moved"),
}


@dataclass(frozen=True)
class Change:
    feeder: str
    kind: Kind
    subject: str  # the scenario or the need, if it concerns only one
    what: str  # a column of summary.csv or needs.csv, or a setting
    before: Any
    after: Any
    text: str


@dataclass(frozen=True)
class Changes:
    before: str = ""  # what was compared, in words
    after: str = ""
    items: list[Change] = field(default_factory=list)  # by feeder, the weightiest first

    @property
    def verdicts(self) -> list[Change]:
        return [one for one in self.items if one.kind is Kind.VERDICT]

    @property
    def has_news(self) -> bool:
        return any(one.kind is not Kind.CAUSE for one in self.items)

    @property
    def by_feeder(self) -> dict[str, list[Change]]:
        found: dict[str, list[Change]] = {}
        for one in self.items:
            found.setdefault(one.feeder, []).append(one)
        return found

    @property
    def headline(self) -> str:
        counts = Counter(one.kind for one in self.items)
        parts = [f"{counted(counts[kind], noun)} {verb}" for kind, (noun, verb) in COUNTED.items() if counts[kind]]
        if parts or not self.items:
            return f"{', '.join(parts) or 'Nothing changed'}."
        return "Inputs changed, but no verdict, need or figure did."


def compare(old: Snapshot, new: Snapshot, over: float = 0.0) -> list[Change]:
    """A figure counts if it is written otherwise, and has moved by more than the share `over`."""
    groups = []
    for name in new.feeders | old.feeders:
        before, after = old.feeders.get(name), new.feeders.get(name)
        if before != after and (found := _Comparison(name, new.currency, max(over, NOISE)).of(before, after)):
            groups.append(sorted(found, key=_weight))
    return [one for group in sorted(groups, key=lambda group: _weight(group[0])) for one in group]


def _weight(change: Change) -> int:
    return list(Kind).index(change.kind)


@dataclass(frozen=True)
class _Comparison:
    feeder: str
    currency: str
    over: float

    def of(self, old: FeederSnapshot | None, new: FeederSnapshot | None) -> list[Change]:
        if old is None or new is None:
            return list(self._came_or_left(old, new))
        found = list(self._lapse(old, new))
        if old.settled and (new.has_verdict or (old.needs is None and new.needs is not None)):
            old = old.settled  # so that a failed run between two others hides no change
        moved = [*self._rows(old, new)]
        if old.needs is not None and new.needs is not None:
            moved += self._needs(old.needs, new.needs)
        why = causes(old.basis, new.basis)
        upgraded = old.release != new.release or any(one.what == RELEASE for one in why)
        found += [*moved, *(Change(self.feeder, Kind.CAUSE, "", *one) for one in why if one.what != RELEASE)]
        if moved and (upgraded or (not why and old.basis.keys() == new.basis.keys())):
            found.append(self._change(Kind.CAUSE, UPGRADED if upgraded else NO_CAUSE))
        return found

    def _change(self, kind: Kind, text: str, subject: str = "", what: str = "", pair: Any = (None, None)) -> Change:
        return Change(self.feeder, kind, subject, what, pair[0], pair[1], text)

    def _came_or_left(self, old: FeederSnapshot | None, new: FeederSnapshot | None) -> Iterator[Change]:
        pair = [one and " ".join(dict.fromkeys(row["verdict"] for row in one.rows)) for one in (old, new)]
        if new:
            yield self._change(Kind.FEEDER_ADDED, f"New in the study. {pair[1]}", "", "verdict", pair)
        else:
            yield self._change(Kind.FEEDER_REMOVED, f"No longer in the study. It was: {pair[0]}", "", "verdict", pair)
        yield from self._needs((old and old.needs) or [], (new and new.needs) or [])

    def _lapse(self, old: FeederSnapshot, new: FeederSnapshot) -> Iterator[Change]:
        pair = before, after = old.rows[0]["verdict"], new.rows[0]["verdict"]
        if new.has_verdict and not old.has_verdict:
            text = "It has a verdict again." if old.settled else f"It has a verdict now: {after}"
            yield self._change(Kind.RESULTS_GAINED, text, "", "verdict", pair)
        elif not new.has_verdict and (old.has_verdict or (new.rows[0]["status"] == "failed" and before != after)):
            yield self._change(Kind.RESULTS_LOST, after, "", "verdict", pair)

    def _rows(self, old: FeederSnapshot, new: FeederSnapshot) -> Iterator[Change]:
        before, after = ({row["scenario"]: row for row in one.rows} for one in (old, new))
        judged, moved = old.has_verdict and new.has_verdict, []
        for name in after | before:
            one, other = before.get(name, {}), after.get(name, {})
            pair: Any = one.get("verdict"), other.get("verdict")
            label = f" ({name})" * (len(after | before) > 1)
            if not (one and other):
                text = f"Scenario {name} {'is new' if other else 'is gone. It was'}: {pair[0] or pair[1]}"
                yield from [self._change(Kind.FIGURE, text, name, "verdict", pair)] * judged
                continue
            turned = judged and gist(one["verdict"]) != gist(other["verdict"])
            if turned:
                text = f"Verdict{label}: {one['verdict'].removesuffix('.')} → {other['verdict']}"
                yield self._change(Kind.VERDICT, text, name, "verdict", pair)
            keys = [key for key in other | one if (old.whole and new.whole) or (key in one and key in other)]
            keys = [key for key in keys if key not in ("scenario", "status", "verdict")]
            if judged and not turned and re.sub(PRICE, "", pair[0]) != re.sub(PRICE, "", pair[1]):
                keys.insert(0, "verdict")
            moved += [(name, *figure) for figure in self._figures(one, other, keys)]
        yield from self._once_each(moved, len(after.keys() & before.keys()), len(after | before) > 1)

    def _once_each(self, moved: list[tuple[str, str, Any, str]], shared: int, named: bool) -> Iterator[Change]:
        """A figure that moved alike in every scenario is the feeder's."""
        counts, done = Counter(text for *_, text in moved), set()
        for name, key, pair, text in moved:
            if counts[text] < shared or (shared == 1 and named):
                yield self._change(Kind.FIGURE, f"{name}: {text}", name, key, pair)
            elif text not in done:
                yield self._change(Kind.FIGURE, text, "", key, pair)
            done.add(text)

    def _figures(self, old: Row, new: Row, keys: Iterable[str]) -> Iterator[tuple[str, tuple[Any, Any], str]]:
        for key in keys:
            pair: Any = old.get(key), new.get(key)
            before, after = pair
            column = COLUMNS.get(key) or Column(
                key, key.replace("_", " ").capitalize(), LABEL if key.endswith("year") and "per_" not in key else 2
            )
            first, second = map(partial(_cell, column), pair)
            numbers = all(type(one) in (int, float) for one in pair) and column.form != LABEL
            if first == second or (numbers and abs(after - before) <= self.over * abs(before)):
                continue
            share = f" ({after / before - 1:+z,.1%})" if numbers and 0 < after < 10 * before else ""
            yield key, pair, f"{column.header.replace('$', self.currency)}: {first} → {second}{share}"

    def _needs(self, old: Rows, new: Rows) -> Iterator[Change]:
        for before, after in _matched(old, new):
            need = after or before
            name = need.get("asset_name") or need["asset"]
            label = need["asset"] + f" ({name})" * (name != need["asset"])
            label += f", phase {need['phase']}" if "phase" in need else ""
            if before and after:
                for key, pair, text in self._figures(before, after, ("asset", "need", *NEED_FIGURES)):
                    yield self._change(Kind.FIGURE, f"{label}: {text}", label, key, pair)
            else:
                kind, verb = (Kind.NEED_APPEARED, "New need") if after else (Kind.NEED_WENT, "Need gone")
                text = f"{verb}: {need['need']} of {label}{_size(need)}"
                yield self._change(kind, text, label, "need", (before or None, after or None))


def _cell(column: Column, value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "none", True: "yes", False: "no"}[value]
    if isinstance(value, str) or isinstance(column.form, str):
        return str(value)
    places = 0 if isinstance(value, int) else 2 if column.form == 0 and abs(value) < 10 and value % 1 else column.form
    return written(value, places)


def _size(need: Row) -> str:
    kw, hours = need.get("peak_deficiency_kw"), need.get("hours_per_year")
    return (f", {kw:,.0f} kW" if kw else "") + (f", in {counted(round(hours), 'hour')} a year" if hours else "")


def _matched(old: Rows, new: Rows) -> list[tuple[Row, Row]]:
    """By name where there is one, as a network that is exported again may number its lines anew; then by number.

    A voltage need is one need wherever its worst bus is.
    """
    pairs, old, new = list[tuple[Row, Row]](), list(old), list(new)
    for key in (("asset_name", "asset"), ("asset_name",), ("asset",)):
        for after in list(new):
            alike = [one for one in old if _identity(one, key) == _identity(after, key) != ()]
            if alike and (key != ("asset",) or not _are_named_apart(alike[0], after)):
                pairs.append((alike[0], after))
                old.remove(alike[0])
                new.remove(after)
    return [*pairs, *(({}, one) for one in new), *((one, {}) for one in old)]


def _identity(need: Row, keys: tuple[str, ...]) -> tuple[Any, ...]:
    if "voltage" in need["need"]:
        return need["need"], need.get("phase")
    return (*(need[key] for key in keys), need.get("phase")) if all(key in need for key in keys) else ()


def _are_named_apart(one: Row, other: Row) -> bool:
    return all(need.get("asset_name", need["asset"]) != need["asset"] for need in (one, other))
