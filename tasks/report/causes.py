"""What a feeder's results were made from, in short, and how two such accounts differ."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from models.errors import listing
from tasks.store.cache_keys import METHOD, ORDER_OF, RESULT_OF, CacheKey, fingerprint
from tasks.store.provenance import Provenance

Basis = dict[str, Any]

FILES = ("the network", "the data of ", "the file of ")
RULES, RELEASE = "the rules of the time zone ", "the release"
MOST_ITEMS, LONGEST = 50, 80  # beyond these, a table of settings or a value is kept as a hash
HASHED = "#"
UPGRADED = "another release of lmv made the results"


class Cause(NamedTuple):
    what: str
    before: Any
    after: Any
    text: str


def basis(
    cache_keys: dict[str, CacheKey], names: dict[str, str], made: dict[str, Provenance]
) -> dict[str, list[Basis]]:
    """By stage, in pieces that many feeders share. `names` has those of the files, by their hashes."""
    found = {}
    for stage, cache_key in cache_keys.items():
        own = _shortened(
            {key: one for key, one in cache_key.items() if not key.startswith((RESULT_OF, METHOD, *FILES))}
        )
        if stored := made.get(stage):
            own |= {f"{RULES}{zone} for {a} to {b}": rules for zone, a, b, rules in json.loads(stored.zone_rules)}
            own[RELEASE] = fingerprint([stored.lmv_version, cache_key.get(METHOD)])[:8]
        found[stage] = [own, *({key: _files(one, names)} for key, one in cache_key.items() if key.startswith(FILES))]
    return found


def _hashed(value: Any) -> dict[str, str]:
    return {HASHED: fingerprint(value)[:12]}


def _files(digests: list[str], names: dict[str, str]) -> list[list[str]]:
    """Name and hash. A built-in network has its name and the version of its package in their place."""
    if len(digests) > MOST_ITEMS:
        return [[f"one of its {len(digests):,} files", fingerprint(digests)[:12]]]
    return [[names[one], one[:12]] if one in names else [one, one] for one in map(str, digests)]


def _shortened(settings: CacheKey) -> Basis:
    """A table, such as a rating for each line, counts as one setting if it is long."""
    inside = Counter(parent for key in settings for parent in _parents(key))
    long = {parent for parent, count in inside.items() if count > MOST_ITEMS}
    tables: dict[str, CacheKey] = {}
    short = {}
    for key, value in settings.items():
        if table := next((parent for parent in _parents(key) if parent in long), None):
            tables.setdefault(table, {})[key] = value
        else:
            short[key] = _hashed(value) if len(json.dumps(value)) > LONGEST else value
    return short | {table: _hashed(items) for table, items in tables.items()}


def _parents(key: str) -> Iterator[str]:
    """The nearest first."""
    while key := key.rpartition(".")[0]:
        yield key


def causes(old: dict[str, list[Basis]], new: dict[str, list[Basis]]) -> list[Cause]:
    """Return what differs in the stages that both have."""
    found: dict[str, Cause] = {}
    for stage in (stage for stage in new if stage in old and old[stage] != new[stage]):
        before, after = _joined(old[stage]), _joined(new[stage])
        for key in after | before:
            one, other = before.get(key), after.get(key)
            if one != other and not _is_in_a_hash(key, before, after):
                text = _told(key, one, other)
                found |= {key: Cause(key, one, other, text)} if text else {}
    return _without_echoes(found)


def _joined(pieces: Iterable[Basis]) -> Basis:
    return {key: value for piece in pieces for key, value in piece.items()}


def _is_hash(value: Any) -> bool:
    return isinstance(value, dict) and HASHED in value


def _is_in_a_hash(key: str, *bases: Basis) -> bool:
    return any(_is_hash(one.get(parent)) for parent in _parents(key) for one in bases)


def _without_echoes(found: dict[str, Cause]) -> list[Cause]:
    """A section that was empty, or has become so, says no more than the settings in it."""
    parents = {parent for key in found for parent in _parents(key)}
    return [one for key, one in found.items() if not (key in parents and {} in (one.before, one.after))]


def _told(key: str, before: Any, after: Any) -> str:
    """Nothing, for a difference that another key tells of or that moves no number."""
    if key == RELEASE:
        return UPGRADED if before and after else ""
    if key.startswith(FILES):
        return _told_of_files(key, before or [], after or [])
    if key.startswith(RULES):
        return f"{key} changed" if before and after else ""
    if key.startswith(ORDER_OF):
        same_names = isinstance(before, list) and isinstance(after, list) and set(before) == set(after)
        return f"{key} changed" if same_names or (_is_hash(before) and _is_hash(after)) else ""
    if _is_hash(before) or _is_hash(after):
        return f"{key} changed"
    return f"{key}: {_written(before)} → {_written(after)}"


def _told_of_files(key: str, before: list[list[str]], after: list[list[str]]) -> str:
    then, now = ([digest for _, digest in files] for files in (before, after))
    if then == now or not (then and now):
        return ""
    gone, new = [name for name, one in before if one not in now], [name for name, one in after if one not in then]
    told = [
        f"{listing(names, 3)} {what}"
        for names, what in (
            ([name for name in new if name in gone], "changed"),
            ([name for name in new if name not in gone], "came in"),
            ([name for name in gone if name not in new], "went out"),
        )
        if names
    ]
    return f"{key}: {'; '.join(told) or 'its files changed places'}"


def _written(value: Any) -> str:
    if value is None:
        return "not set"
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, float) or type(value) is int:
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value)
