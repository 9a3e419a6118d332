"""What a feeder's results were made from, in short, and how two such bases differ."""

import json
from collections import Counter, defaultdict
from typing import Any, NamedTuple

from models.errors import listing
from tasks.store.cache_keys import METHOD, ORDER_OF, RESULT_OF, CacheKey, fingerprint
from tasks.store.provenance import Provenance

Basis = dict[str, list[dict[str, Any]]]  # by stage: settings and files by name, in pieces that many feeders share

FILES = ("the network", "the data of ", "the file of ")
RULES, RELEASE = "the rules of the time zone ", "the release"
MOST_ITEMS, LONGEST = 50, 80  # beyond these, a table of settings or a value is kept as a hash
HASHED = "#"
UPGRADED = "another release of lmv made the results"


class Cause(NamedTuple):
    text: str
    what: str
    before: Any
    after: Any


def basis(cache_keys: dict[str, CacheKey], names: dict[str, str], made: dict[str, Provenance]) -> Basis:
    """Return what these cache keys rest on. `names` has the names of the files, by their hashes."""
    stages = {}
    for stage, cache_key in cache_keys.items():
        files = [{key: _files(digests, names)} for key, digests in cache_key.items() if key.startswith(FILES)]
        settings = _shortened(
            {key: cache_key[key] for key in cache_key if not key.startswith((RESULT_OF, METHOD, *FILES))}
        )
        if stored := made.get(stage):
            settings |= {f"{RULES}{zone} for {a} to {b}": rules for zone, a, b, rules in json.loads(stored.zone_rules)}
            settings[RELEASE] = fingerprint([stored.lmv_version, cache_key.get(METHOD)])[:8]
        stages[stage] = [settings, *files]
    return stages


def _files(digests: list[str], names: dict[str, str]) -> list[list[str]]:
    """Return each file's name and hash. A built-in network has its name and its package's version in their place."""
    if len(digests) > MOST_ITEMS:
        return [[f"one of its {len(digests):,} files", fingerprint(digests)[:12]]]
    return [[names[digest], digest[:12]] if digest in names else [digest, digest] for digest in map(str, digests)]


def _shortened(settings: CacheKey) -> dict[str, Any]:
    """Replace a long value by its hash. A long table, such as a rating for each line, becomes one such value."""
    sizes = Counter(parent for key in settings for parent in _parents(key))
    short, long = {}, defaultdict[str, Any](dict)
    for key, value in settings.items():
        if table := next((parent for parent in _parents(key) if sizes[parent] > MOST_ITEMS), None):
            long[table][key] = value
        else:
            short[key] = {HASHED: fingerprint(value)[:12]} if len(json.dumps(value)) > LONGEST else value
    return short | {table: {HASHED: fingerprint(items)[:12]} for table, items in long.items()}


def _parents(key: str) -> list[str]:
    """Return the sections that hold a dotted key, the nearest first."""
    return [key.rsplit(".", levels)[0] for levels in range(1, key.count(".") + 1)]


def _is_hash(value: Any) -> bool:
    return isinstance(value, dict) and HASHED in value


def causes(old: Basis, new: Basis) -> list[Cause]:
    """Return what differs in the stages that both have."""
    differing: dict[str, Cause] = {}
    for stage in (stage for stage in new if stage in old and old[stage] != new[stage]):
        before, after = ({key: piece[key] for piece in side[stage] for key in piece} for side in (old, new))
        for key in (key for key in after | before if before.get(key) != after.get(key)):
            is_in_a_hash = any(_is_hash(side.get(parent)) for parent in _parents(key) for side in (before, after))
            if not is_in_a_hash and (text := _told(key, before.get(key), after.get(key))):
                differing[key] = Cause(text, key, before.get(key), after.get(key))
    # A section that was empty, or has become so, says no more than the settings in it.
    sections = {parent for key in differing for parent in _parents(key)}
    return [cause for key, cause in differing.items() if not (key in sections and {} in (cause.before, cause.after))]


def _told(key: str, before: Any, after: Any) -> str:
    """Return a difference in words, or nothing if another key tells of it or it moves no number."""
    if key.startswith((RELEASE, RULES, *FILES)) and not (before and after):
        return ""
    if key.startswith(FILES):
        return _told_of_files(key, before, after)
    if key.startswith(ORDER_OF):
        same_names = isinstance(before, list) and isinstance(after, list) and set(before) == set(after)
        return f"{key} changed" if same_names or (_is_hash(before) and _is_hash(after)) else ""
    if key.startswith((RELEASE, RULES)) or _is_hash(before) or _is_hash(after):
        return UPGRADED if key == RELEASE else f"{key} changed"
    return f"{key}: {_written(before)} → {_written(after)}"


def _told_of_files(key: str, before: list[list[str]], after: list[list[str]]) -> str:
    then, now = ([digest for _, digest in files] for files in (before, after))
    gone, new = [name for name, was in before if was not in now], [name for name, has in after if has not in then]
    fates = {
        "changed": [name for name in new if name in gone],
        "came in": [name for name in new if name not in gone],
        "went out": [name for name in gone if name not in new],
    }
    told = "; ".join(f"{listing(names, 3)} {fate}" for fate, names in fates.items() if names)
    return f"{key}: {told or 'its files changed places'}" if then != now else ""


def _written(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    if type(value) in (float, int):
        return f"{value:.12g}"
    return "not set" if value is None else value if isinstance(value, str) else json.dumps(value)
