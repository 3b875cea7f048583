"""The error that users are meant to see, and the wording that keeps their secrets out of it."""

import difflib
import re
from collections.abc import Iterable

# What stands before the @ of a URI. A password may hold slashes, but host:8020/path is no password.
USER_INFO = r"[^/@\s]*|[^/:@\s]*:(?!\d+/)[^@\s]*"
# In Azure's URIs that part names the container.
_USER = re.compile(rf"(?!(?:abfs|wasb)s?://[\w-]+@)\b(\w+://)(?:{USER_INFO})@(?:[^/@\s]*@)*")
_QUERY = re.compile(r"""(://[^\s?'"]*)\?[^\s'"=]*=[^\s'"]*""")


def without_secrets(text: str) -> str:
    """Mask the user, password and query of every URI."""
    return _QUERY.sub(r"\1?***", _USER.sub(r"\1***@", text))


class NFSparkError(Exception):
    """Bad input or a failed fit. The message names the cause and what to change."""

    def __init__(self, *parts: object) -> None:
        super().__init__(*(without_secrets(part) if isinstance(part, str) else part for part in parts))


class DivergedError(NFSparkError):
    """A loss turned NaN or infinite. The same settings would do so again."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"The choices are: {', '.join(list(by_folded.values())[:30]) or 'none'}."
