"""What the words of a heading say: its unit, its year, its season, and a label that is the rest."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from tasks.inputs.series.units import parse_unit

SEASON = re.compile(r"\b(?:summer|winter)|(?:summer|winter)\b|\b(?:spring|autumn|fall)\b")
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
LETTERS = {"k": 1e3, "t": 1e3, "m": 1e6, "mm": 1e6, "b": 1e9}
SHARES_AND_TIMES = {
    r"(?<!\d)(?<!\d )(?:%|\bper ?cent(?:age)?\b|\bpct\b)(?: ?(?:/|per) ?y(?:ea)?r| ?p\.?a\b\.?)?": ("share", 0.01),
    r"\bp\.?u\b\.?|\bper unit\b": ("share", 1.0),
    r"\(y(ea)?rs?\)": ("time", 12.0),
    r"\(months?\)": ("time", 1.0),
}
PRICE = re.compile(
    r"(?P<per_power>(?:¢|\b(?:c|ct|cents?|p|pence))? ?(?:/|\bper\b) ?[km]w)"
    r"(?:(?P<energy>h)|[-/ ]*(?:per )?(?:(?P<month>mo(?:nth)?)|y(?:ea)?r|a(?:nnum)?))\b"
)
PER_LENGTH = re.compile(r"(?P<ohm>ohms?|ω)? ?(?:/|\bper )(?P<length>km|mi|ft|foot)(?:le)?\b")
KM = {"km": 1.0, "mi": 1.609344, "ft": 0.0003048, "foot": 0.0003048}
# A voltage, or a unit of one letter that stands alone, counts only where there is no other unit.
ELECTRIC = re.compile(r"(?:[kmg]|\b(?:kilo|mega))(?:w|va|var|watts?)h?(?![a-z])|(?<![a-z])ka\b|amp(?:ere)?s?\b")
WEAKER_ELECTRIC = re.compile(r"(?<!\d)(?<!\d )kv\b|(?:^|(?<=[(\[ ]))(?:w|va|a|v)(?=[)\]]|$)")
KINDS = {"W": "MW", "VA": "MVA", "VAr": "MVAr", "A": "A"}
A_RATIO = re.compile(r"(?:/|\bper )(?:[km](?:w|va)|y(?:ea)?r)\b|\b(?:hp|btu)\b")
UNKNOWN = re.compile(A_RATIO.pattern + r"|[(\[] *([^\W\d][^\s\d()\[\]]+) *[)\]]")
QUALIFIERS = re.compile(
    r"normal|emergency|firm|nominal|real|actual|observed|forecast|planned|est\w*\.?|net|gross|total|peak|max\w*|"
    r"continuous|cyclic|nameplate|existing|optional|capex|name|id|pf|y(es)?/no?|in|of"
)
OTHER_FACTOR = re.compile(r"[(\[] *[x×]? *10+(\^\d+|e\d+|s)? *[x×]? *[)\]]")  # what is left of `(x100 kW)`


class Measure(NamedTuple):
    """A unit. Those of one kind convert to each other by the ratio of their factors."""

    kind: str = ""  # empty if the unit is not understood
    factor: float = 1.0
    written: str = ""


class Heading(NamedTuple):
    text: str
    label: str  # in lower case, with letters and digits only
    measure: Measure | None = None
    year: int | None = None  # of a span such as 2025/26, the first
    season: str | None = None
    parts: tuple["Heading", ...] = ()  # of a header of several rows, from the top down
    at: int = -1  # the position of its column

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
    spans = (span for span in YEAR.finditer(words) if int(span["first"] or 0) + 1 == int(span["second"] or 1))
    if span := next(spans, None):
        year, words = int(span["whole"] or f"20{span['short'] or span['first']}"), words.replace(span[0], " ")
    if len(seasons := {word.replace("fall", "autumn") for word in SEASON.findall(words)}) == 1:
        season, words = seasons.pop(), SEASON.sub(" ", words)
    measure, words = _measure(words.strip())
    if OTHER_FACTOR.search(words):
        measure, words = Measure(), OTHER_FACTOR.sub("", words)
    if measure:  # as the file spells it
        brackets = re.findall(r"[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]", text)
        measure = measure._replace(written=brackets[-1] if brackets else text)
    return Heading(text, re.sub(r"(\b(in|of)\b\W*)+$|[\W_]", "", words), measure, year, season)


def _measure(words: str) -> tuple[Measure | None, str]:
    """Return the unit that the words state, and the words without it."""
    for pattern, unit in SHARES_AND_TIMES.items():
        if re.search(pattern, words):
            return Measure(*unit), re.sub(pattern, "", words)
    scale, is_money = 1.0, re.search(CURRENCY, words)
    for pattern, factor in SCALES.items():
        words, count = re.subn(rf"(?<![\w.,])(?:{pattern})(?![\w,])", "", words)
        scale *= factor**count
    if letter := SCALE_LETTER.search(words):
        scale, words = scale * LETTERS[next(filter(None, letter.groups()))], SCALE_LETTER.sub("", words, 1)
    words = re.sub(CURRENCY, "", words)
    if price := PRICE.search(words):
        factor = scale * parse_unit(f"{price['per_power']}h").factor * (12 if price["month"] else 1)
        return Measure("per MWh" if price["energy"] else "per MW-year", factor), words.replace(price[0], "")
    if per := PER_LENGTH.search(words):
        return Measure("ohm/km" if per["ohm"] else "per km", scale / KM[per["length"]]), words.replace(per[0], "")
    for symbols in () if is_money or A_RATIO.search(words) else (ELECTRIC, WEAKER_ELECTRIC):
        if units := {_electric(symbol, scale) for symbol in symbols.findall(words)}:
            return units.pop() if len(units) == 1 else Measure(), symbols.sub("", words)
    if unknown := next((match for match in UNKNOWN.finditer(words) if not QUALIFIERS.fullmatch(match[1] or "")), None):
        return Measure(), ELECTRIC.sub("", words.replace(unknown[0], ""))
    return Measure("money", scale) if is_money or scale != 1 else None, words


def _electric(symbol: str, scale: float) -> Measure:
    if symbol in ("kv", "v"):
        return Measure("kV", scale if symbol == "kv" else scale / 1e3)
    unit = parse_unit(re.sub("ilo|ega|atts?", "", f"({symbol})"))  # `kilowatts` to `kw`
    return Measure(KINDS.get(unit.written.lstrip("kMG"), ""), scale * unit.factor)
