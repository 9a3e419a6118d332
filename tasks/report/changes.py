"""What differs between two snapshots of a study, and why."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from itertools import groupby
from typing import Any, NamedTuple

from models.errors import counted
from tasks.report.causes import RELEASE, UPGRADED, causes
from tasks.report.snapshot import NEED_FIGURES, FeederSnapshot, Snapshot
from tasks.report.summary import gist
from tasks.report.tables import LABEL, TABLES, Column, Row, Rows, written

NOISE = 1e-6  # the share by which a figure may differ between machines
COLUMNS = {column.key: column for name in ("needs", "summary") for column in TABLES[name].columns}
PRICE = r"below [\d,.]+"  # in a verdict; it is a figure of its own too


class Kind(StrEnum):
    """The kinds of change, the weightiest first."""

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


class Change(NamedTuple):
    kind: Kind
    text: str
    what: str = ""  # a column of summary.csv or needs.csv, or a setting
    before: Any = None
    after: Any = None
    subject: str = ""  # the scenario or the need, if it concerns only one
    feeder: str = ""

    @property
    def weight(self) -> int:
        return list(Kind).index(self.kind)


class Changes(NamedTuple):
    before: str = ""  # what was compared, in words
    after: str = ""
    items: Sequence[Change] = []  # by feeder, the weightiest first

    @property
    def verdicts(self) -> list[Change]:
        return [change for change in self.items if change.kind is Kind.VERDICT]

    @property
    def has_news(self) -> bool:
        return any(change.kind is not Kind.CAUSE for change in self.items)

    @property
    def by_feeder(self) -> dict[str, list[Change]]:
        return {feeder: list(changes) for feeder, changes in groupby(self.items, lambda change: change.feeder)}

    @property
    def headline(self) -> str:
        if not self.has_news:
            return "Inputs changed, but no verdict, need or figure did." if self.items else "Nothing changed."
        counts = Counter(change.kind for change in self.items)
        return ", ".join(f"{counted(counts[k], noun)} {verb}" for k, (noun, verb) in COUNTED.items() if counts[k]) + "."


def compare(old: Snapshot, new: Snapshot, over: float = 0.0) -> list[Change]:
    """Return the changes by feeder. A figure counts if it is written otherwise, and moved by more than `over`."""
    comparison, groups = _Comparison(new.currency, max(over, NOISE)), []
    for name in new.feeders | old.feeders:
        if (before := old.feeders.get(name)) != (after := new.feeders.get(name)):
            changes = comparison.of(before, after) if before and after else comparison.came_or_left(before, after)
            groups.append(sorted((change._replace(feeder=name) for change in changes), key=lambda item: item.weight))
    return [change for group in sorted(filter(None, groups), key=lambda group: group[0].weight) for change in group]


class _Comparison(NamedTuple):
    currency: str
    over: float

    def of(self, old: FeederSnapshot, new: FeederSnapshot) -> Iterator[Change]:
        was, now = old.rows[0]["verdict"], new.rows[0]["verdict"]
        if new.has_verdict and not old.has_verdict:
            text = "It has a verdict again." if old.settled else f"It has a verdict now: {now}"
            yield Change(Kind.RESULTS_GAINED, text, "verdict", was, now)
        elif not new.has_verdict and (old.has_verdict or (new.rows[0]["status"] == "failed" and was != now)):
            yield Change(Kind.RESULTS_LOST, now, "verdict", was, now)
        if old.settled and (new.has_verdict or (old.needs is None and new.needs is not None)):
            old = old.settled  # so that a failed run between two others hides no change
        moved = list(self._scenarios(old, new))
        moved += self._needs(old.needs, new.needs) if old.needs is not None and new.needs is not None else ()
        why = causes(old.basis, new.basis)
        yield from [*moved, *(Change(Kind.CAUSE, *cause) for cause in why if cause.what != RELEASE)]
        if moved and (old.release != new.release or any(cause.what == RELEASE for cause in why)):
            yield Change(Kind.CAUSE, UPGRADED)
        elif moved and not why and old.basis.keys() == new.basis.keys():
            yield Change(Kind.CAUSE, "no input or setting differs")

    def came_or_left(self, old: FeederSnapshot | None, new: FeederSnapshot | None) -> Iterator[Change]:
        was, now = (side and " ".join(dict.fromkeys(row["verdict"] for row in side.rows)) for side in (old, new))
        if new:
            yield Change(Kind.FEEDER_ADDED, f"New in the study. {now}", "verdict", was, now)
        else:
            yield Change(Kind.FEEDER_REMOVED, f"No longer in the study. It was: {was}", "verdict", was, now)
        yield from self._needs((old and old.needs) or [], (new and new.needs) or [])

    def _scenarios(self, old: FeederSnapshot, new: FeederSnapshot) -> Iterator[Change]:
        """Yield the changes in `summary.csv`. A figure that moved alike in several scenarios is the feeder's."""
        before, after = ({row["scenario"]: row for row in side.rows} for side in (old, new))
        judged, are_several = old.has_verdict and new.has_verdict, len(after | before) > 1
        shared, moved = [name for name in after if name in before], list[Change]()
        for name in after | before:
            was, now = before.get(name, {}).get("verdict"), after.get(name, {}).get("verdict")
            if was is None or now is None:
                text = f"Scenario {name} {'is new' if name in after else 'is gone. It was'}: {was or now}"
                yield from [Change(Kind.FIGURE, text, "verdict", was, now, name)] * judged
                continue
            rows, keys = (before[name], after[name]), []
            if judged and gist(was) != gist(now):
                text = f"Verdict{f' ({name})' * are_several}: {was.removesuffix('.')} → {now}"
                yield Change(Kind.VERDICT, text, "verdict", was, now, name)
            elif judged and re.sub(PRICE, "", was) != re.sub(PRICE, "", now):
                keys.append("verdict")
            known = (key for key in rows[1] | rows[0] if (old.whole and new.whole) or all(key in row for row in rows))
            keys += [key for key in known if key not in ("scenario", "status", "verdict")]
            moved += self._figures(*rows, keys, name)
        counts = Counter(change.text for change in moved)
        for change in moved:
            if counts[change.text] < len(shared) or (len(shared) == 1 and are_several):
                yield change._replace(text=f"{change.subject}: {change.text}")
            elif change.subject == shared[0]:
                yield change._replace(subject="")

    def _figures(self, old: Row, new: Row, keys: Iterable[str], subject: str) -> Iterator[Change]:
        for key in keys:
            column, pair = COLUMNS.get(key, Column(key, key)), (old.get(key), new.get(key))
            (was, now), (before, after) = (_cell(column, value) for value in pair), (value or 0 for value in pair)
            are_amounts = all(type(value) in (int, float) for value in pair) and column.form != LABEL
            if was != now and not (are_amounts and abs(after - before) <= self.over * abs(before)):
                share = f" ({after / before - 1:+z,.1%})" if are_amounts and 0 < after < 10 * before else ""
                text = f"{column.header.replace('$', self.currency)}: {was} → {now}{share}"
                yield Change(Kind.FIGURE, text, key, *pair, subject)

    def _needs(self, old: Rows, new: Rows) -> Iterator[Change]:
        for before, after in _matched(old, new):
            need = after or before
            label = need["asset"] + (f" ({need['asset_name']})" if _is_named(need) else "")
            label += f", phase {need['phase']}" if "phase" in need else ""
            if before and after:
                for change in self._figures(before, after, ("asset", "need", *NEED_FIGURES), label):
                    yield change._replace(text=f"{label}: {change.text}")
                continue
            kind, verb = (Kind.NEED_APPEARED, "New need") if after else (Kind.NEED_WENT, "Need gone")
            kw, hours = need.get("peak_deficiency_kw"), need.get("hours_per_year")
            size = (f", {kw:,.0f} kW" if kw else "") + (f", in {counted(round(hours), 'hour')} a year" if hours else "")
            yield Change(kind, f"{verb}: {need['need']} of {label}{size}", "need", before or None, after or None, label)


def _cell(column: Column, value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "none", True: "yes", False: "no"}[value]
    if isinstance(value, str) or isinstance(column.form, str):
        return written(value, column.form if isinstance(value, float) else LABEL)
    return written(value, 2 if column.form == 0 and abs(value) < 10 and value % 1 else column.form)


def _matched(old: Rows, new: Rows) -> list[tuple[Row, Row]]:
    """Pair needs by name, as a network that is exported again may number its lines anew; and then by number."""
    pairs, old, new = list[tuple[Row, Row]](), list(old), list(new)
    for keys in (("asset_name", "asset"), ("asset_name",), ("asset",)):
        for after in list(new):
            before = next((need for need in old if _identity(need, keys) == _identity(after, keys) != ()), None)
            if before and not (keys == ("asset",) and _is_named(before) and _is_named(after)):
                pairs.append((old.pop(old.index(before)), new.pop(new.index(after))))
    return [*pairs, *(({}, need) for need in new), *((need, {}) for need in old)]


def _identity(need: Row, keys: tuple[str, ...]) -> tuple[Any, ...]:
    if "voltage" in need["need"]:  # it is one need wherever its worst bus is
        return need["need"], need.get("phase")
    return (*(need[key] for key in keys), need.get("phase")) if all(key in need for key in keys) else ()


def _is_named(need: Row) -> bool:
    return need.get("asset_name") not in (None, "", need["asset"])
