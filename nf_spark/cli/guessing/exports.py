"""The exports of common web shops and tills, and public data sets that many logs are modelled on."""

from collections.abc import Iterable
from dataclasses import dataclass

from nf_spark.tables.grid import folded


@dataclass(frozen=True)
class Export:
    """It is recognised by all the columns of its `signature`. Its `usual` ones must still pass the checks of values."""

    name: str
    signature: tuple[str, ...]
    usual: dict[str, str]

    def uses(self, role: str, column: str) -> bool:
        return role in self.usual and folded(self.usual[role]) == folded(column)


# Each lists only the columns that their names alone would not settle.
_EXPORTS = (
    Export(
        "a Shopify order export",
        ("Lineitem quantity", "Lineitem price"),
        {"receipt": "Name", "time": "Created at", "money": "Lineitem price"},
    ),
    Export("a WooCommerce order export", ("Order Total Amount", "Item Cost"), {"money": "Item Cost"}),
    Export("a Magento table of order items", ("qty_ordered", "sku"), {"item_id": "sku", "quantity": "qty_ordered"}),
    Export("a BigCommerce order export", ("Product Qty", "Product Unit Price"), {"quantity": "Product Qty"}),
    Export(
        "a Square export of item details",
        ("Price Point Name", "Net Sales"),
        {"money": "Net Sales", "quantity": "Qty", "receipt": "Transaction ID"},
    ),
    Export("a Lightspeed sales history", ("Receipt Number", "Line Type", "Sku"), {"money": "Total"}),
    Export("Olist's order items", ("order_item_id", "freight_value"), {"item_id": "product_id"}),
    Export("UCI Online Retail", ("StockCode", "InvoiceDate"), {"item_id": "StockCode"}),
    Export("dunnhumby's transactions", ("sales_value", "retail_disc"), {"discount": "retail_disc"}),
    Export("Superstore", ("Ship Mode", "Sub-Category", "Sales"), {"money": "Sales"}),
    Export("a REES46 event log", ("event_type", "user_session", "category_id"), {}),
    Export("a Google Analytics 4 export", ("event_name", "user_pseudo_id"), {}),
)


def export_of(header: Iterable[str]) -> Export | None:
    names = set(map(folded, header))
    return next((export for export in _EXPORTS if names.issuperset(map(folded, export.signature))), None)
