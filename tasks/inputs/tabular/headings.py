"""What the words of a heading say: its unit, its year, its season, and a label that is the rest."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

SEASONS = {"summer": "summer", "winter": "winter", "spring": "spring", "autumn": "autumn", "fall": "autumn"}
SEASON = re.compile("|".join(rf"\b{word}|{word}\b" for word in ("summer", "winter")) + r"|\b(spring|autumn|fall)\b")
YEAR = re.compile(
    r"(?:\b[fc]y ?)?(?<![\d.])(?P<whole>(?:19|20|21)\d\d)(?:(?: ?[-/–] ?| )(?:20)?\d\d)?(?![\d%])"
    r"|\bfy ?(?P<short>\d\d)(?:[-/–]\d\d)?\b|(?<![\d.])(?P<first>[1-6]\d)[-/– ](?P<second>[1-6]\d)(?![\d.]| ?kv\b)"
)
FOOTNOTE_MARK = re.compile(r"[*†‡¹²³⁴⁵⁶⁷⁸⁹]+|(?<=\S) ?[(\[]\d[)\]]")
CURRENCY = r"(?:\b(?:us|nz|ca|au?|c))?[$£€¥₹]|(?:usd|eur|gbp|aud|nzd|cad|chf|[sn][eo]k|dkk|inr|dollars?|euros?)\b"
SCALES = {
    r"thousands?|(?:x ?)?(?:1,?)?['’]?000['’]?s?": 1e3,
    r"lakhs?": 1e5,
    r"millions?|mill?|mio|mn": 1e6,
    r"crores?": 1e7,
    r"billions?|bn": 1e9,
}
SCALE_LETTER = re.compile(rf"(?:{CURRENCY}) ?(k|mm?|b)\b|\b(k|mm?|t) ?(?={CURRENCY})|(?:^|[(\[ ])(k|mm?)[)\]]?$")
LETTERS = {"": 1.0, "k": 1e3, "t": 1e3, "m": 1e6, "mm": 1e6, "g": 1e9, "b": 1e9}
PRICE = re.compile(
    r"(?P<cents>¢|\b(?:c|ct|cents?|p|pence))? ?(?:/|\bper\b) ?(?P<size>[km])w"
    r"(?:(?P<energy>h)|[-/ ]*(?:per )?(?:(?P<month>mo(?:nth)?)|y(?:ea)?r|a(?:nnum)?))\b"
)
PERCENT = re.compile(r"(?<!\d)(?<!\d )(?:%|\bper ?cent(?:age)?\b|\bpct\b)(?: ?(?:/|per) ?y(?:ea)?r| ?p\.?a\b\.?)?")
# A unit of one letter counts only where it stands alone, and where there is no other.
ELECTRIC = (
    re.compile(r"(?:([kmg])|\b(kilo|mega))(w|va|var|watts?)(h?)(?![a-z])|(?<![a-z])(k)(a)\b()|amp(?:ere)?s?\b"),
    re.compile(r"(?<!\d)(?<!\d )(k)()(v)()\b|(?:^|(?<=[(\[ ]))()()(w|va|a|v)()(?=[)\]]|$)"),
)
KINDS = {"w": "MW", "watt": "MW", "watts": "MW", "va": "MVA", "var": "MVAr", "a": "A", "v": "kV"}
OTHERS = {r"\bp\.?u\b\.?|\bper unit\b": ("share", 1.0), r"\(y(ea)?rs?\)": ("time", 12.0), r"\(months?\)": ("time", 1.0)}
NO_POWER = re.compile(r"(?:/|\bper )(?:[km](?:w|va)|km|mi(?:le)?|ft|y(?:ea)?r)\b|\b(?:hp|btu)\b")
UNKNOWN = re.compile(NO_POWER.pattern + r"|[(\[] *([^\W\d][^\s\d()\[\]]+) *[)\]]")
QUALIFIERS = re.compile(
    r"normal|emergency|firm|nominal|real|actual|observed|forecast|planned|est\w*\.?|net|gross|total|peak|max\w*|"
    r"continuous|cyclic|nameplate|existing|optional|capex|name|id|pf|y(es)?/no?|in|of"
)
OTHER_FACTOR = re.compile(r"[(\[] *[x×]? *10+(\^\d+|e\d+|s)? *[x×]? *[)\]]")  # what is left of `(x100 kW)`


class Measure(NamedTuple):
    """A unit. Those of one kind convert to each other by the ratio of their factors."""

    kind: str  # empty if the unit is not understood
    factor: float
    written: str


class Heading(NamedTuple):
    text: str
    label: str  # in lower case, with letters and digits only
    measure: Measure | None = None
    year: int | None = None  # of a span such as 2025/26, the first
    season: str | None = None
    parts: tuple["Heading", ...] = ()  # of a header of several rows, from the top down

    @property
    def kind(self) -> str | None:
        return self.measure.kind if self.measure else None

    @property
    def lowest_label(self) -> str:
        return next((part.label for part in self.parts[::-1] if part.label), "")

    @property
    def period(self) -> tuple[int | None, str | None]:
        return self.year, self.season


@lru_cache(maxsize=4096)
def parse_heading(text: str) -> Heading:
    words = " ".join(unicodedata.normalize("NFKC", FOOTNOTE_MARK.sub("", text)).replace("_", " ").lower().split())
    year, season = None, None
    for match in YEAR.finditer(words):
        if not match["first"] or int(match["second"]) == int(match["first"]) + 1:
            year = int(match["whole"] or f"20{match['short'] or match['first']}")
            words = words.replace(match[0], " ")
            break
    if len(named := {SEASONS[match[0]] for match in SEASON.finditer(words)}) == 1:
        season, words = named.pop(), SEASON.sub(" ", words)
    measure, words = _measure(words.strip())
    if OTHER_FACTOR.search(words):
        measure, words = Measure("", 1.0, ""), OTHER_FACTOR.sub("", words)
    if measure:  # as the file spells it
        bracket = re.findall(r"[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]", text)
        measure = measure._replace(written=bracket[-1] if bracket else text)
    return Heading(text, re.sub(r"(\b(in|of)\b\W*)+$|[\W_]", "", words), measure, year, season)


def without_period(text: str) -> str:
    """Return a heading without its year and its season, so that it stands for all."""
    for pattern in (YEAR, SEASON):
        text = re.sub(pattern.pattern, " ", text.replace("_", " "), count=1, flags=re.IGNORECASE)
    return " ".join(re.sub(r"\(\s*\)", "", text).split())


def _measure(words: str) -> tuple[Measure | None, str]:
    """Return the unit that the words state, and the words without it."""
    if PERCENT.search(words):
        return Measure("share", 0.01, ""), PERCENT.sub("", words)
    scale, words, is_money = _scale(words)
    if price := PRICE.search(words):
        factor = scale / LETTERS[price["size"]] * (12 if price["month"] else 1) / (100 if price["cents"] else 1)
        return Measure("per MWh" if price["energy"] else "per kW-year", factor, ""), words.replace(price[0], "")
    for pattern, (kind, factor) in OTHERS.items():
        if re.search(pattern, words):
            return Measure(kind, factor, ""), re.sub(pattern, "", words)
    unknown = next((match for match in UNKNOWN.finditer(words) if not QUALIFIERS.fullmatch(match[1] or "")), None)
    for electric in ELECTRIC if not (is_money or NO_POWER.search(words)) else ():
        if units := {_electric(match, scale) for match in electric.finditer(words)}:
            return units.pop() if len(units) == 1 else Measure("", 1.0, ""), electric.sub("", words)
    if unknown:
        return Measure("", 1.0, ""), ELECTRIC[0].sub("", words.replace(unknown[0], ""))
    return Measure("money", scale, "") if is_money or scale != 1 else None, words


def _scale(words: str) -> tuple[float, str, bool]:
    """Return the factor of such words as `$k` or `millions`, the other words, and whether money is named."""
    scale, is_money = 1.0, bool(re.search(CURRENCY, words))
    for pattern, factor in SCALES.items():
        words, count = re.subn(rf"(?<![\w.,])(?:{pattern})(?![\w,])", "", words)
        scale *= factor**count
    if letter := SCALE_LETTER.search(words):
        scale, words = scale * LETTERS[next(filter(None, letter.groups()))], words.replace(letter[0], "")
    return scale, re.sub(CURRENCY, "", words), is_money


def _electric(match: re.Match[str], scale: float) -> Measure:
    parts = "".join(filter(None, match.groups())).replace("kilo", "k").replace("mega", "m") or "a"
    prefix = parts[0] if parts[0] in "kmg" else ""
    return Measure(KINDS.get(parts.removeprefix(prefix), ""), scale * LETTERS[prefix], "")
