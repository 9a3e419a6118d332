"""Units as people write them. Standard library only."""

import re
from typing import NamedTuple

PER_MW = {"": 1e6, "k": 1e3, "m": 1.0, "g": 1e-3}
CURRENCIES = {"$": "$", "usd": "$", "€": "€", "eur": "€", "euro": "€", "euros": "€", "£": "£", "gbp": "£"}
PRICE = re.compile(
    r"(?P<money>[^\W\d]*[$€£¢¥][^\W\d]*|[^\W\d]*)\.? ?(?:/|\bper\b) ?(?P<size>[km])(?:w|var)hr?(?![a-z])"
)
POWER = re.compile(r"(?<![a-z/])(?P<size>[kmg]?)(?P<what>w|var|va)(?P<energy>hr?)?(?![a-z/])")
IRRADIANCE = re.compile(r"(?<![a-z])(?P<size>k?)w ?/ ?m\^?[2²]|^(ghi|poa)( global)?$")
DEGREES = re.compile(r"(?:[°º]|\bdeg(?:rees?)?\.?) ?([cf])\b|\b(?=celsius|fahrenheit)([cf])|^\W*([cf])\W*$")
TEMPERATURE = re.compile(r"temp|dry.?bulb|dew.?point|^tmp[cf]$|^t2m$")
HUNDREDTHS = re.compile(
    r"(us|eur|euro|[$€])?(¢|c|ct|cts|cents?)(usd|eur|[$€])?|p|pence|öre|øre|ore|rp|rappen|gr|snt|paise"
)
WHOLE_MONEY = re.compile(
    r"[a-z]{0,3}[$€£¥]|[a-z]{3}|kr|rs|zł|kč|ft|dollars?|pounds?|euros?|prices?|preis|cost|rate|l?b?mp|"
)
NAMES_A_PRICE = re.compile(r"price|preis|prix|precio|tariff|\bl?b?mp\b")
SPELLED = {"kilo": "k", "mega": "m", "giga": "g"}
# In brackets after a name, these are units, though not ones that can be converted.
FOREIGN = re.compile(
    r"[(\[]((?:[^()\[\]]*/ ?[kmg]?(?:wh?|btu|mbtu|therm)\b[^()\[\]]*)|[kmg]?(?:j|btu|mbtu)|therms?|hp)[)\]]"
)
CURRENT = re.compile(r"[(\[](k?)a[)\]]|\bamp(?:s|eres?)?\b|^(k)a$")


class Unit(NamedTuple):
    kind: str = ""  # price, power, energy, current, irradiance or temperature; empty if none is stated or understood
    factor: float = 1.0  # to a price per MWh, to MW, to amps, to a share of full sun, or to °C
    currency: str = ""
    offset: float = 0.0  # added after the factor
    written: str = ""
    assumption: str = ""  # what was assumed

    def agrees_with(self, other: "Unit") -> bool:
        return (self.kind, self.factor, self.offset) == (other.kind, other.factor, other.offset)


def currency_sign(label: str) -> str:
    return CURRENCIES.get(label.lower(), label.upper())


def parse_unit(text: str) -> Unit:
    """Return the unit in a header, a cell or a setting. One that is not understood has `written` but no kind."""
    words = re.sub(
        r"\b(kilo|mega|giga)?[- ]?watts?([- ]?hours?)?\b",
        lambda match: f" {SPELLED.get(match[1], '')}w{'h' * bool(match[2])}",
        text.replace("_", " ").lower(),
    ).strip()
    if unit := _price(words) or _temperature(words):
        return unit
    if foreign := FOREIGN.search(words):
        return Unit(written=_as_written(text, foreign[1]))
    # A lone W counts only in brackets, as it may be a direction or a name.
    matches = [
        match
        for match in POWER.finditer(words)
        if match["size"] or match["energy"] or re.search(rf"[(\[]{match['what']}[)\]]|^{match['what']}$", words)
    ]
    if not matches and (amps := CURRENT.search(words)):
        return Unit("current", 1e3, written="kA") if any(amps.groups()) else Unit("current", written="A")
    if not matches:
        sun = IRRADIANCE.search(words)
        size = sun and sun["size"]
        return Unit("irradiance", 1.0 if size else 1e-3, written=f"{size or ''}W/m²") if sun else Unit()
    last = matches[-1]
    written = last["size"].upper().replace("K", "k") + {"w": "W", "var": "VAr", "va": "VA"}[last["what"]]
    return Unit(
        "energy" if last["energy"] else "power",
        1 / PER_MW[last["size"]],
        written=written + "h" * bool(last["energy"]),
        assumption="apparent power is taken for real power" if last["what"] == "va" else "",
    )


def _as_written(text: str, words: str) -> str:
    start = text.lower().find(words)
    return words if start < 0 else text[start : start + len(words)]


def _price(words: str) -> Unit | None:
    if price := PRICE.search(words):
        money = price["money"]
        share = 100 if HUNDREDTHS.fullmatch(money) else 1000 if money in ("mill", "mills") else 1
        known = share > 1 or WHOLE_MONEY.fullmatch(money)
        return Unit(
            "price",
            PER_MW[price["size"]] / share,
            CURRENCIES.get(money, ""),
            written=f"{money}/{price['size'].replace('m', 'M')}Wh",
            assumption="" if known else f"`{money}` is taken for a whole unit of currency, not a hundredth",
        )
    if price := re.search(r"\b(usd|eur|gbp|ct|cents?|[öøo]re|pence) ([km])wh\b", words):
        return _price(f"{price[1]}/{price[2]}wh")
    if (size := re.search(r"\b([km])wh\b", words)) and NAMES_A_PRICE.search(words):
        return _price(f"/{size[1]}wh")
    return None


def _temperature(words: str) -> Unit | None:
    named = TEMPERATURE.search(words) and re.search(r"(?:\b|^te?mp)([cfk])\W*$", words)
    if not (match := DEGREES.search(words) or named):
        return None
    return {
        "c": Unit("temperature", written="°C"),
        "f": Unit("temperature", 5 / 9, offset=-160 / 9, written="°F"),
        "k": Unit("temperature", offset=-273.15, written="K"),
    }[next(filter(None, match.groups()))]
