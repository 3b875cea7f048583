"""How well a column's name fits each role in a log."""

from dataclasses import dataclass

from nf_spark.cli.guessing.vocabulary import UNKNOWN

# These may qualify any name, as in "order_customer_id". Every other concept rules out a role that does not list it.
_QUALIFIERS = {UNKNOWN: -0.5, "context": -1.25, "unique": 0.0, "billing": 0.0}
_QUALIFIERS |= dict.fromkeys(("order", "receipt", "sale", "sales", "event", "line", "item", "store", "till"), -1.25)
_OF_A_LINE = dict.fromkeys(("item", "line"), 0.25) | dict.fromkeys(("sale", "sales", "sku"), 0.0)


@dataclass(frozen=True)
class _Naming:
    """A name scores its best `core` concept, plus the `modifiers` of its other concepts. None may be `barred`."""

    core: dict[str, float]
    modifiers: dict[str, float]
    barred: tuple[str, ...] = ()


_NAMINGS = {
    "household_id": _Naming(
        {"customer": 4, "card": 3.5, "email": 3.75, "user": 3, "phone": 2},
        {"id": 0.5, "unique": 0.25, "name": -1.5, "later": -1.5},
        ("item", "line"),
    ),
    "time": _Naming(
        {"timestamp": 3.25, "date": 3, "created": 3, "time": 2.75, "day": 2.5},
        dict.fromkeys(("order", "receipt", "sale", "sales", "event"), 0.5)
        | {"id": -0.5, "paid": -1, "later": -3, "bookkeeping": -3.5, "period": -3, "till": 0, "line": 0}
        | {"customer": -1.25, "amount": -1.25},
    ),
    "item_id": _Naming(
        {"sku": 4.5, "item": 3.5},
        {"id": 0.75, "name": -1, "line": -0.25, "sale": 0, "unique": 0, "brand": -2},
    ),
    "category": _Naming(
        {"category": 4, "group": 3.5, "department": 3, "type": 1.5, "brand": 1},
        {"item": 0.5, "sku": 0, "line": 0, "name": 0, "id": -0.25, "sub": -0.5},
        ("order", "receipt", "event", "store", "till", "sale", "context"),
    ),
    "zone": _Naming(
        {"store": 4, "location": 3},
        {"id": 0.25, "name": 0, "sale": 0, "sales": 0, "price": 1},
        ("order", "receipt", "item", "till"),
    ),
    "receipt": _Naming(
        {"receipt": 4, "order": 3.5, "sale": 2.5},
        {"id": 0.5, "name": -0.5, "sales": 0, "till": 0, "customer": -2},
        ("line", "item"),
    ),
    "quantity": _Naming(
        {"quantity": 4, "count": 2.5},
        _OF_A_LINE | {"order": -0.25, "unit": 0, "paid": 0, "total": -1, "id": -0.5, "later": -2},
    ),
    "money": _Naming(
        {"total": 3.25, "amount": 3.25, "sales": 3.25, "price": 3, "paid": 2.5, "gross": 2, "cost": 0.75},
        _OF_A_LINE | {"unit": 0, "paid": 0.75, "gross": -0.5, "regular": -1.5, "cost": -1.5, "order": -0.75},
    ),
    "regular_price": _Naming(
        {"regular": 4, "price": 2},
        _OF_A_LINE | dict.fromkeys(("unit", "created", "gross", "amount", "cost"), 0.0),
    ),
    "discount": _Naming(
        {"discount": 4},
        _OF_A_LINE | dict.fromkeys(("amount", "total", "customer", "card", "store"), 0.0) | {"coupon": -1},
    ),
}
# "Purchased" may be a time, "Amount" a quantity, and "Rate" a price.
_NEUTRAL = {
    "time": ("order", "receipt", "sale", "event", "paid", "later"),
    "quantity": ("amount", "item", "sale", "order", "unit"),
    "money": ("unit", "rate", "sale", "line"),
}


def name_score(role: str, concepts: frozenset[str]) -> float | None:
    """About 4 for the usual name, 1 for a last resort, and None for a name that does not suggest the role."""
    naming = _NAMINGS[role]
    if not (cores := concepts & naming.core.keys()):
        return None
    best = max(sorted(cores), key=naming.core.__getitem__)
    modifiers = _QUALIFIERS | dict.fromkeys(cores, 0.0) | naming.modifiers
    if not concepts <= modifiers.keys() - set(naming.barred):
        return None
    return naming.core[best] + sum(modifiers[concept] for concept in sorted(concepts - {best}))


def is_opaque(concepts: frozenset[str], role: str = "") -> bool:
    """Whether the name says nothing for or against the role, as with `col_7`, so that only the values can tell."""
    return concepts <= {UNKNOWN, "id", "name", "unique", *_NEUTRAL.get(role, ())}
