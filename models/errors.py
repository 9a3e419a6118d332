"""What goes wrong in ways that a user can mend."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


class LmvError(Exception):
    """Bad input or usage. Each problem is a sentence that ends with its remedy."""

    @property
    def problems(self) -> list[str]:
        return [str(problem) for problem in self.args]

    def __str__(self) -> str:
        return "\n".join(self.problems)


class Unfinished(LmvError):
    """A run was under way, and something that it relies on gave out."""


class LmvWarning(UserWarning):
    """The numbers stand, but whoever uses them should know this."""


def without_secrets(text: str) -> str:
    """Less the password in any address, and the signature that may follow one."""
    text = re.sub(r"(?<=://)[^\s/@]+@", "", text)
    return re.sub(
        r"(?i)(X-Amz-(?:Credential|Signature|Security-Token)=|Credential=|Signature=)[^\s&,]+", r"\1...", text
    )


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items as a phrase: "4, 9 and 12", cut short after `most` of them."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(number: int, noun: str) -> str:
    """A number with its noun: "1 hour", "2 branches"."""
    plural = noun + ("es" if noun.endswith(("ch", "s")) else "s")
    return f"{number:,} {noun if number == 1 else plural}"


def suggestion(word: str, choices: Iterable[object]) -> str:
    """The remedy for a name that matches nothing."""
    names = [str(choice) for choice in choices]
    by_lower = {name.lower(): name for name in names}
    if close := get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean `{by_lower[close[0]]}`?"
    return f"Choose from {listing((f'`{name}`' for name in names), 16)}." if names else "There is none to choose from."
