"""From a column's name to the concepts in it, in several languages: `KundenNr` is {customer, id}."""

import re
import unicodedata
from functools import cache

from nf_spark.cli.guessing.words import WORDS

UNKNOWN = "unknown"
_JOINTS = ("", "s", "n", "e", "en", "es")
# A word this long is recognised at either end of a longer one.
_DISTINCTIVE = 6


def plain(text: str) -> str:
    """In lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ł", "l").replace("ø", "o").replace("\u0131", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


_CONCEPTS = {plain(word): concept for concept, words in WORDS.items() for word in words.split()}
_PHRASES = [
    (r"#|\bn[o°]\b|\bn°", " id "),
    (r"\be mail\b", "email"),
    (r"\bline ?items?\b", "line item"),
    (r"\bsub ?total\b", "subtotal"),
    (r"\bstock ?(code|item|id|keeping unit)\b|\bbar ?code\b|\bcod\w* (de )?barr\w*", "sku"),
    (r"\b(before|pre|without|excl?) discounts?\b", "regular"),
    (r"\b(after|incl?|with) discounts?\b|\bdiscounted\b|\bnet of \w+", "net"),
    (r"\b(incl?|including|with|excl?|excluding|without|w o) (tax|vat|gst|mwst|btw|iva)\b", ""),
    (r"\bpurchase price\b", "cost price paid"),
    (r"\bproduct line$", "item group"),
    (r"\b(cost|buying|buy) price\b(?! paid)|\bcost of goods\b|\bprix d achat\b", "cogs"),
    (r"\bday (of|in) (the )?(week|month|year)\b|\btime ?zone\b", "weekday"),
    (r"\bper (unit|item)\b", "unit"),
    (r"\b(check ?out|point of sale)\b", "till"),
]


def concepts_of(name: str) -> frozenset[str]:
    # "Quantity (- Refund)" is a quantity, net of refunds.
    name = re.sub(r"\(- ?\w+\)", " other ", name).replace("%", " percent ")
    spaced = plain(re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name))
    text = " ".join(re.findall(r"[^\W\d_]+°?|#", spaced))
    for pattern, replacement in _PHRASES:
        text = re.sub(pattern, replacement, text)
    return frozenset(concept for token in text.split() for concept in _concepts_in(token)) - {"filler"}


def _concepts_in(token: str) -> tuple[str, ...]:
    if compound := _split(token):
        return compound
    ends = [word for word in _CONCEPTS if len(word) >= (_DISTINCTIVE if word.isascii() else 2)]
    found = [word for word in ends if token.startswith(word) or token.endswith(word)]
    return (_CONCEPTS[max(found, key=len)], UNKNOWN) if found else (UNKNOWN,)


@cache
def _split(token: str, is_whole: bool = True) -> tuple[str, ...]:
    """The concepts of a compound's fewest known words, or none if some of its letters belong to no word."""
    if token in _CONCEPTS and (is_whole or _CONCEPTS[token] != "filler" or token == "at"):
        return (_CONCEPTS[token],)
    ways = []
    for end in range(3 if token.isascii() else 1, min(len(token), 20)):
        if _CONCEPTS.get(token[:end], "filler") != "filler":
            for rest in (token[end + len(joint) :] for joint in _JOINTS if token.startswith(joint, end)):
                if not rest or _split(rest, False):
                    ways.append((_CONCEPTS[token[:end]], *_split(rest, False)))
    return min(ways, key=len, default=())
