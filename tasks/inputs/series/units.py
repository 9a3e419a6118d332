"""The unit of a column, from the catalog or its header."""

import re
from typing import NamedTuple

PER_MW = {"": 1e6, "k": 1e3, "m": 1.0, "g": 1e-3}
CURRENCIES = {"$": "$", "usd": "$", "€": "€", "eur": "€", "£": "£", "gbp": "£"}
PRICE = re.compile(r"(?P<money>[$€£¢]|[a-z]*) ?(?:/|\bper\b) ?(?P<size>[km])(?:w|var)hr?(?![a-z])")
POWER = re.compile(r"(?<![a-z/])(?P<size>[kmg]?)(?:w|var)(?P<energy>hr?)?(?![a-z/])")
IRRADIANCE = re.compile(r"(?<![a-z])(?P<size>k?)w ?/ ?m\^?[2²]|^(ghi|poa)( global)?$")
HUNDREDTHS = ("¢", "c", "ct", "cent", "cents", "p", "pence", "öre", "ore")


class Unit(NamedTuple):
    kind: str = ""  # price, power, energy or irradiance; empty if none is stated
    factor: float = 1.0  # to a price per MWh, to MW, or to a share of full sun
    currency: str = ""


def currency_sign(label: str) -> str:
    return CURRENCIES.get(label.lower(), label.upper())


def parse_unit(text: str) -> Unit:
    words = text.replace("_", " ").lower()
    if price := PRICE.search(words):
        factor = PER_MW[price["size"]] / (100 if price["money"] in HUNDREDTHS else 1)
        return Unit("price", factor, CURRENCIES.get(price["money"], ""))
    if price := re.search(r"\b(usd|eur|gbp|ct|cents?) ([km])wh\b", words):
        return parse_unit(f"{price[1]}/{price[2]}wh")
    if (size := re.search(r"\b([km])wh\b", words)) and re.search(r"price|preis|prix|precio|tariff|\bl?b?mp\b", words):
        return parse_unit(f"/{size[1]}wh")
    # A lone W counts only in brackets, as it may be a direction or a name.
    found = [
        one
        for one in POWER.finditer(words)
        if one["size"] or one["energy"] or re.search(r"[(\[](w|var)[)\]]|^(w|var)$", words)
    ]
    if not found:
        sun = IRRADIANCE.search(words)
        return Unit("irradiance", 1.0 if sun["size"] else 1e-3) if sun else Unit()
    return Unit("energy" if found[-1]["energy"] else "power", 1 / PER_MW[found[-1]["size"]])
