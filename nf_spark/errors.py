"""The error that users are meant to see."""

import difflib
from collections.abc import Iterable


class NFSparkError(Exception):
    """Bad input or a failed fit. The message names the cause and what to change."""


class DivergedError(NFSparkError):
    """A loss turned NaN or infinite. The same settings would do so again."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"The choices are: {', '.join(list(by_folded.values())[:30]) or 'none'}."
