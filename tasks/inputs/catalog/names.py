"""A feeder's name is also its folder, on whichever system the results are copied to."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import lru_cache

from tasks.inputs.tabular.notation import as_text

FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f\x7f]|^[. ]|[. ]$')
DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
OURS = re.compile(
    r"(summary|needs|report)\.\w+|(years|cases|plan|upgrades|sensitivity)\.csv|report_files|manifests", re.IGNORECASE
)
INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")
MAX_BYTES = 200


@lru_cache(maxsize=4096, typed=True)
def folded(name: object) -> str:
    """Return the same text for names that differ only in case, width, kinds of space, or what no folder can hold."""
    plain = INVISIBLE.sub("", unicodedata.normalize("NFKC", as_text(name)))
    return " ".join(as_folder_name(plain).casefold().split()) if plain else ""


def as_folder_name(name: str) -> str:
    """For a name from a utility's own table, such as `12/4 kV BANK 1`."""
    usable = FORBIDDEN.sub(" ", name).encode(errors="replace")[: MAX_BYTES - 1].decode(errors="ignore").strip(". ")
    return f"_{usable}" if not usable or DEVICE.fullmatch(usable) or OURS.fullmatch(usable) else usable


def check_feeder_names(names: Iterable[str]) -> Iterator[str]:
    seen: dict[str, str] = {}
    for name in names:
        if not name or FORBIDDEN.search(name) or len(name.encode(errors="replace")) > MAX_BYTES:
            yield (
                f"The feeder name {name!r} cannot be a folder. Use at most {MAX_BYTES} characters, "
                'none of < > : " / \\ | ? *, and no dot or space at either end.'
            )
        elif DEVICE.fullmatch(name) or OURS.fullmatch(name):
            yield f"The feeder name {name!r} is reserved. Rename the feeder."
        elif folded(name) in seen:
            yield f"The feeders {seen[folded(name)]!r} and {name!r} would share a folder. Rename one."
        seen[folded(name)] = name
