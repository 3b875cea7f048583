"""Filters that leave the purchases of an event log, and the orders that went through."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from nf_spark.cli.guessing.columns import Column
from nf_spark.cli.guessing.names import is_opaque, name_score
from nf_spark.cli.guessing.vocabulary import plain
from nf_spark.tables.cells import FLAGS

_MOST_VALUES = 40
_MARKS = FLAGS | {"x": True, "ja": True, "j": True, "nein": False, "oui": True, "non": False, "si": True}
_MARK_CONCEPTS = {"refund", "attribute", "order", "receipt", "line", "item", "created", "date", "time", "timestamp"}
_NOT_OF_THE_ROW = {"customer", "card", "user", "staff", "store", "coupon", "discount"}
# These match a value in lower case, with nothing but its letters.
_PURCHASE = re.compile(
    "(ecommerce|inapp|product|item)?(purchased?|buy|bought|transaction|sale|sold|order(ed|placed|completed?)?|"
    "(placed?|completed)order|checkoutcompleted?|conversion|kauf|gekauft|bestellung|achat|compra|acquisto|aankoop)"
)
_BROWSING = re.compile(
    ".*(view|click|cart|wishlist|impression|search|scroll|session|browse|checkout|addto|ansicht|warenkorb|panier|"
    "carrito|carrinho).*|pv|fav(ou?rite)?|like|visit|seen|detail|vue|vista|visita|klick|clic"
)
_ITEM_LINE = re.compile("(sales?|item|product|order)line|lineitem|items?|product|article|artikel")
_OTHER_LINE = re.compile("payment|tender|(sub)?total|tax|vat|shipping|header|footer|fee|tip|change|zahlung|summe")
_FAILED = re.compile(
    "(wc|order|payment|fully)?(cancel(l?ed|l?ation)?|void(ed)?|fail(ed|ure)|declined|denied|rejected|expired|abandoned|"
    "aborted|unpaid|unavailable|incomplete|(checkout)?draft|trash|deleted|(suspected)?fraud|test|training|refund(ed)?|"
    "return(ed)?|chargeback|pendingpayment|awaitingpayment|saved|parked|quote|storn(o|iert)|abgebrochen|retoure|"
    "erstattet|annulee?|remboursee?|cancelad[oa]|anulad[oa]|reembolsad[oa]|devuelto|annullato|rimborsato|geannuleerd)"
)
_SUCCEEDED = re.compile(
    "(wc)?(completed?|paid|delivered|shipped|fulfilled|closed|processing|success(ful)?|ok|approved|confirmed|sale|"
    "abgeschlossen|bezahlt|geliefert|versendet|livree?|payee?|entregad[oa]|entregue|pagad[oa]|completat?d?o)"
)


@dataclass(frozen=True)
class RowFilter:
    """`setting` is where or where_not, and no `values` stand for a blank.

    Unless it is `certain`, the values mean nothing to us and the user must choose. It `is_partial` if the column is
    filled on an order's first line alone.
    """

    column: Column
    setting: str
    values: list[str]
    certain: bool = True
    is_partial: bool = False

    @property
    def kept(self) -> np.ndarray:
        listed = np.isin(self.column.codes, [self.column.labels.index(value) for value in self.values] or [-1])
        return listed if self.setting == "where" else ~listed


def row_filters(columns: list[Column]) -> list[RowFilter]:
    """Rows of negative quantities or amounts stay, since a void has to cancel its scan."""
    negative = np.any([_negative(column) for column in columns], axis=0)
    filters: list[RowFilter] = []
    for column in (column for column in columns if column.labels):
        one = _on_mark(column, negative) if _marks_failure(column) else _on_state(column, negative)
        if one and one.kept.any() and not one.kept.all():
            filters.append(replace(one, is_partial=_is_on_first_lines(column, columns)))
    return filters


def _negative(column: Column) -> np.ndarray:
    counts = is_opaque(column.concepts) or any(name_score(role, column.concepts) for role in ("quantity", "money"))
    if not counts or column.numbers is None or (column.numbers < 0).sum() > (column.numbers > 0).sum():
        return np.zeros(len(column.codes), bool)
    return column.numbers < 0


def _is_on_first_lines(column: Column, columns: list[Column]) -> bool:
    """Whether some id runs on from each filled row into blank ones, and never into another filled one."""
    follows_filled = column.filled[:-1]
    for other in (other for other in columns if 10 * len(other.labels) > len(other.codes) and other.looks_like_ids):
        continues = (other.codes[1:] == other.codes[:-1]) & other.filled[1:]
        if (continues & follows_filled).sum() >= 5 and not (continues & column.filled[1:]).any():
            return True
    return False


def _marks_failure(column: Column) -> bool:
    """Such as is_void or cancelled_at."""
    return "refund" in column.concepts and column.concepts <= _MARK_CONCEPTS


def _on_mark(column: Column, negative: np.ndarray) -> RowFilter | None:
    if column.time_unit == "date":
        # The choice was made even if the goods come back.
        return (
            RowFilter(column, "where", []) if re.search("cancel|void|delet|storn|annul", plain(column.name)) else None
        )
    if not all(label.casefold() in _MARKS for label in column.labels) or "amount" in column.concepts:
        return None
    marked = [label for label in column.labels if _MARKS[label.casefold()]]
    one = RowFilter(column, "where_not", marked)
    # Where a scan and its void are both marked, either way does.
    return one if marked and 5 * (negative & ~one.kept).sum() <= 3 * (~one.kept).sum() else None


def _on_state(column: Column, negative: np.ndarray) -> RowFilter | None:
    is_state = bool(column.concepts & {"status", "event", "type"}) and not column.concepts & _NOT_OF_THE_ROW
    if not (is_state or is_opaque(column.concepts)) or len(column.labels) > _MOST_VALUES:
        return None
    codes = np.argsort(-column.counts, kind="stable")
    reversals = [column.labels[code] for code in codes if negative[column.codes == code].mean() > 0.6]
    labels = [column.labels[code] for code in codes if column.labels[code] not in reversals]
    purchases, lines, failed = (_matching(pattern, labels) for pattern in (_PURCHASE, _ITEM_LINE, _FAILED))
    succeeded = purchases or _matching(_SUCCEEDED, labels)
    browsing = set(_matching(_BROWSING, labels)) - set(purchases)
    if browsing and purchases:
        return RowFilter(column, "where", purchases + reversals)
    if len(browsing) > 1:
        # The purchase is the last step, and so the rarest.
        return RowFilter(column, "where", succeeded + reversals or labels[-1:], certain=bool(succeeded))
    if (lines or purchases) and is_state and _matching(_OTHER_LINE, labels):
        return RowFilter(column, "where", (lines or purchases) + reversals)
    if failed and (column.concepts & {"status", "event"} or succeeded):
        return RowFilter(column, "where_not", failed)
    # A column called State is more often a part of the address.
    selects = column.concepts - {"order", "id", "type", "name"} in ({"status"}, {"event"}) and "state" not in plain(
        column.name
    )
    if selects and not succeeded and 1 < len(labels) <= 10 and column.time_unit in (None, "days"):
        return RowFilter(column, "where", labels[:1], certain=False)
    return None


def _matching(pattern: re.Pattern[str], labels: Iterable[str]) -> list[str]:
    return [label for label in labels if pattern.fullmatch(re.sub("[^a-z]", "", plain(label)))]
