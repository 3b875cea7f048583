"""Detecting a file's character encoding, and decoding it."""

import codecs
import logging

from nf_spark.errors import NFSparkError

log = logging.getLogger(__name__)

GZIP = b"\x1f\x8b"
WINDOWS = "windows-1252"
# UTF-32 comes first, since its byte-order mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def marked_encoding(data: bytes, encoding: str | None) -> str | None:
    """The encoding that a byte-order mark names, or else the given one, or else UTF-16 if many bytes are zero."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and 4 * (start := data[:200].rstrip(b"\0")).count(0) > len(start):
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return encoding


def looks_like_windows(data: bytes) -> bool:
    """A file with some good UTF-8 characters is damaged, and not in another encoding."""
    return not data.isascii() and data.decode("utf-8", "ignore").isascii()


def decoded(data: bytes, origin: str, encoding: str | None, advice: str) -> str:
    if (encoding := marked_encoding(data, encoding)) is None and looks_like_windows(data):
        log.warning("%s is not UTF-8, so it is read as Windows-1252. If that is wrong: %s", origin, advice)
        encoding = WINDOWS
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise NFSparkError(f"files.encoding: there is no encoding '{encoding}'. Try utf-8 or windows-1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise NFSparkError(f"line {line} of {origin} is not {encoding or 'UTF-8'} text. {advice}") from None
