"""A made-up shop, and its receipts as various systems export them, each with the settings that are right for it."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2023-03-06")
AISLES = ["Bread", "Butter", "Cereal", "Crisps", "Milk", "Rice"]


def shop(receipts=900, people=120, days=140, seed=0):
    """48 items, each on offer in a quarter of the weeks, and bought in ones, twos and threes."""
    rng = np.random.default_rng(seed)
    at = np.sort(rng.integers(0, days, receipts) * 86_400 + rng.integers(9 * 3600, 19 * 3600, receipts))
    who, order = rng.integers(0, people, receipts), np.repeat(np.arange(receipts), rng.integers(1, 6, receipts))
    lines = pd.DataFrame({"order": order, "n": rng.integers(0, 48, len(order))}).drop_duplicates(ignore_index=True)
    order, n = lines.order.to_numpy(), lines.n.to_numpy()
    regular = (rng.integers(8, 60, 48) / 10 + 0.09).round(2)[n]
    price = (regular * rng.choice([1, 1, 1, 0.8], (days // 7 + 1, 48))[at[order] // (7 * 86_400), n]).round(2)
    units = rng.choice([1, 1, 1, 2, 3], len(order))
    lines = lines.assign(
        order=order + 5001,
        at=START + pd.to_timedelta(at[order], unit="s"),
        person=who[order] + 70_001,
        email=[f"shopper{one}@example.org" for one in who[order]],
        store=who[order] % 4 + 11,
        sku=[f"A-{one:03}" for one in n],
        title=[f"{AISLES[one % 6]} no. {one // 2}" for one in n],
        aisle=np.array(AISLES)[n % 6],
        brand=np.array(["Acme", "Birch", "Crown", "Dale"])[n // 12],
        units=units,
        regular=regular,
        price=price,
        paid=(price * units).round(2),
        saved=((regular - price) * units).round(2),
        cost=(0.6 * regular).round(2),
        lost=rng.random(receipts)[order] < 0.1,
    )
    by_order = lines.groupby("order")
    return lines.assign(
        position=by_order.cumcount() + 1,
        order_total=by_order.paid.transform("sum").round(2),
        order_units=by_order.units.transform("sum"),
        day=lines["at"].dt.normalize(),
        shipped=lines["at"] + pd.to_timedelta(1 + lines.order % 4, unit="D"),
        epoch=(lines["at"] - pd.Timestamp("1970-01-01")) // pd.Timedelta(seconds=1),
    ).rename(columns={"at": "when"})


def right(household_id, time, item_id, category, **others):
    settings = {key: others.pop(key) for key in ("where", "where_not", "time_unit") if key in others}
    required = {"household_id": household_id, "time": time, "item_id": item_id, "category": category}
    return {"columns": required | others, **settings}


def with_browsing(s, purchase, others):
    """The purchases among four times as many other events, whose kind is in `event`."""
    seen = s.sample(frac=4, replace=True, random_state=1).reset_index(drop=True)
    seen = seen.assign(event=np.resize(others, len(seen)), person=np.roll(seen.person, 1), order=None, units=None)
    return pd.concat([s.assign(event=purchase), seen]).sort_values("when", kind="stable", ignore_index=True)


def shopify(s):
    first = s.position == 1
    columns = {
        "Name": "#" + s.order.astype(str),
        "Email": s.email,
        "Financial Status": s.lost.map({True: "voided", False: "paid"}).where(first),
        "Paid at": (s.when + pd.Timedelta(minutes=2)).where(first),
        "Fulfilled at": s.shipped.where(first),
        "Subtotal": s.order_total.where(first),
        "Shipping": pd.Series(4.95, s.index).where(first),
        "Total": (s.order_total + 4.95).round(2).where(first),
        "Discount Amount": pd.Series(0.0, s.index).where(first),
        "Created at": s.when.astype(str) + " +0100",
        "Lineitem quantity": s.units,
        "Lineitem name": s.title,
        "Lineitem price": s.price,
        "Lineitem compare at price": s.regular.where(s.saved > 0),
        "Lineitem sku": s.sku,
        "Billing Name": ("Person " + s.person.astype(str)).where(first),
        "Notes": None,
        "Refunded Amount": pd.Series(0.0, s.index).where(first),
        "Vendor": s.brand,
        "Id": (s.order + 5 * 10**12).astype(str).where(first),
        "Lineitem discount": 0.0,
        "Location": None,
    }
    money = {"quantity": "Lineitem quantity", "price": "Lineitem price", "regular_price": "Lineitem compare at price"}
    states = {"Financial Status": ["voided"]}
    return columns, right("Email", "Created at", "Lineitem sku", "Vendor", receipt="Name", **money, where_not=states)


def woocommerce(s):
    """Guests, who are most of the customers, all have the id 0."""
    columns = {
        "Order Number": s.order,
        "Order Status": s.lost.map({True: "Cancelled", False: "Completed"}).mask(s.order % 50 == 0, "Failed"),
        "Order Date": s.when,
        "Customer Note": None,
        "Customer User ID": s.person.where(s.person % 3 == 0, 0),
        "Email (Billing)": s.email,
        "Order Subtotal Amount": s.order_total,
        "Order Refund Amount": 0,
        "Order Total Amount": s.order_total,
        "Total items": s.order_units,
        "SKU": s.sku,
        "Item #": s.position,
        "Item Name": s.title,
        "Category": s.aisle,
        "Quantity (- Refund)": s.units,
        "Item Cost": s.price,
    }
    line = {"quantity": "Quantity (- Refund)", "price": "Item Cost", "receipt": "Order Number"}
    states = {"Order Status": ["Cancelled", "Failed"]}
    return columns, right("Email (Billing)", "Order Date", "SKU", "Category", **line, where_not=states)


def magento(s):
    columns = {
        "item_id": s.index + 211_000,
        "status": s.lost.map({True: "canceled", False: "complete"}),
        "updated_at": s.shipped,
        "created_at": s.when,
        "sku": s.sku,
        "original_price": s.regular,
        "price": s.price,
        "base_cost": s.cost,
        "qty_shipped": s.units,
        "qty_ordered": s.units,
        "qty_refunded": 0,
        "row_total": s.paid,
        "grand_total": s.order_total,
        "increment_id": s.order + 10**8,
        "category_name_1": s.aisle,
        "Customer Since": START - pd.to_timedelta(s.person % 30, unit="D"),
        "customer_id": s.person,
        "store_id": 1,
    }
    line = {"quantity": "qty_ordered", "amount": "row_total", "regular_price": "original_price"}
    order = {"receipt": "increment_id", "where_not": {"status": ["canceled"]}}
    return columns, right("customer_id", "created_at", "sku", "category_name_1", **line, **order)


def bigcommerce(s):
    columns = {
        "Order ID": s.order,
        "Customer ID": s.person,
        "Customer Group Name": "Retail",
        "Order Date": s.when.dt.strftime("%m/%d/%Y"),
        "Order Status": s.lost.map({True: "Declined", False: "Shipped"}),
        "Subtotal (inc tax)": s.order_total,
        "Order Total (inc tax)": s.order_total,
        "Total Quantity": s.order_units,
        "Date Shipped": s.shipped.dt.strftime("%m/%d/%Y"),
        "Product ID": s.n // 2 + 100,
        "Product Qty": s.units,
        "Product SKU": s.sku,
        "Product Name": s.title,
        "Product Unit Price": s.price,
        "Product Unit Cost": s.cost,
        "Product Total Price": s.paid,
    }
    line = {"quantity": "Product Qty", "amount": "Product Total Price", "receipt": "Order ID"}
    return columns, right(
        "Customer ID", "Order Date", "Product SKU", None, **line, where_not={"Order Status": ["Declined"]}
    )


def square(s):
    """Few items have a SKU, and a refund is a line of its own."""
    sign = np.where(s.index % 40 == 0, -1, 1)
    columns = {
        "Date": s.day,
        "Time": s.when.dt.time,
        "Time Zone": "London",
        "Category": s.aisle,
        "Item": "Thing " + s.sku,
        "Qty": s.units * sign,
        "Price Point Name": "Regular",
        "SKU": s.sku.where(s.n < 10),
        "Gross Sales": (sign * (s.paid + s.saved)).map("£{:.2f}".format),
        "Discounts": (-sign * s.saved).map("£{:.2f}".format),
        "Net Sales": (sign * s.paid).map("£{:.2f}".format),
        "Tax": (sign * s.paid / 5).map("£{:.2f}".format),
        "Transaction ID": "t" + s.order.astype(str),
        "Payment ID": "p" + s.order.astype(str),
        "Event Type": np.where(sign < 0, "Refund", "Payment"),
        "Location": "Shop " + s.store.astype(str),
        "Customer ID": s.person.astype(str).where(s.person % 2 == 0),
        "Customer Name": ("Person " + s.person.astype(str)).where(s.person % 2 == 0),
        "Count": s.units * sign,
        "Card Brand": np.where(s.order % 2, "Visa", "Mastercard"),
    }
    line = {"quantity": "Qty", "amount": "Net Sales", "discount": "Discounts"}
    return columns, right("Customer ID", "Date", "Item", "Category", **line, receipt="Transaction ID", zone="Location")


def lightspeed(s):
    """A receipt has a row for the sale, one for each line, and one for the payment."""
    whole = s[s.position == 1].assign(sku=None, paid=s.order_total, units=s.order_units, title=None)
    parts = whole.assign(kind="Sale"), s.assign(kind="Sale Line"), whole.assign(kind="Payment", units=None)
    s = pd.concat(parts).sort_values("order", kind="stable")
    columns = {
        "Date": s.when,
        "Receipt Number": s.order,
        "Line Type": s.kind,
        "Customer Code": s.person,
        "Quantity": s.units,
        "Subtotal": (s.paid / 1.15).round(2),
        "Sales Tax": (s.paid - s.paid / 1.15).round(2),
        "Total": s.paid,
        "Details": s.title,
        "Register": "Main Register",
        "User": "Clerk " + (s.order % 3).astype(str),
        "Status": "CLOSED",
        "Sku": s.sku,
    }
    line = {"quantity": "Quantity", "amount": "Total", "receipt": "Receipt Number"}
    return columns, right("Customer Code", "Date", "Sku", None, **line, where={"Line Type": ["Sale Line"]})


def olist(s):
    """Only a few customers ever come back."""
    columns = {
        "order_id": "o" + s.order.astype(str),
        "order_item_id": s.position,
        "product_id": s.sku,
        "seller_id": s.brand,
        "shipping_limit_date": s.shipped,
        "price": s.price,
        "freight_value": (s.cost / 3).round(2),
        "customer_id": "c" + s.order.astype(str),
        "order_status": s.lost.map({True: "unavailable", False: "delivered"}),
        "order_approved_at": s.when + pd.Timedelta(minutes=20),
        "order_purchase_timestamp": s.when,
        "order_delivered_customer_date": s.shipped,
        "customer_unique_id": "u" + (s.order % 870).astype(str),
        "customer_city": "Town " + s.store.astype(str),
        "customer_state": np.where(s.store % 2, "SP", "RJ"),
        "payment_value": s.order_total,
        "product_category_name": s.aisle,
    }
    names = "customer_unique_id", "order_purchase_timestamp", "product_id", "product_category_name"
    return columns, right(*names, price="price", receipt="order_id", where_not={"order_status": ["unavailable"]})


def online_retail(s):
    columns = {
        "InvoiceNo": s.order,
        "StockCode": s.sku,
        "Description": s.title,
        "Quantity": 6 * s.units,
        "InvoiceDate": s.when.dt.strftime("%m/%d/%Y %H:%M"),
        "UnitPrice": s.price,
        "CustomerID": s.person.where(s.person % 4 > 0),
        "Country": "United Kingdom",
    }
    line = {"quantity": "Quantity", "price": "UnitPrice", "receipt": "InvoiceNo"}
    return columns, right("CustomerID", "InvoiceDate", "StockCode", None, **line)


def dunnhumby(s):
    columns = {
        "household_key": s.person - 70_000,
        "BASKET_ID": s.order + 26 * 10**9,
        "DAY": (s.day - START).dt.days + 1,
        "PRODUCT_ID": s.n + 10**6,
        "QUANTITY": s.units,
        "SALES_VALUE": s.paid,
        "STORE_ID": s.store,
        "RETAIL_DISC": -s.saved,
        "TRANS_TIME": s.when.dt.strftime("%H%M"),
        "WEEK_NO": (s.day - START).dt.days // 7 + 1,
        "COUPON_DISC": np.where(s.index % 50, 0, -0.5),
        "COUPON_MATCH_DISC": 0,
        "DEPARTMENT": np.where(s.n % 2, "GROCERY", "FRESH"),
        "COMMODITY_DESC": s.aisle,
        "SUB_COMMODITY_DESC": s.aisle + s.brand,
    }
    line = {"quantity": "QUANTITY", "amount": "SALES_VALUE", "discount": "RETAIL_DISC"}
    names = "household_key", "DAY", "PRODUCT_ID", "COMMODITY_DESC"
    return columns, right(*names, **line, receipt="BASKET_ID", zone="STORE_ID") | {"first_date": None}


def superstore(s):
    """The discount is a rate."""
    columns = {
        "Row ID": s.index + 1,
        "Order ID": "CA-2023-" + s.order.astype(str),
        "Ship Date": s.shipped.dt.strftime("%d/%m/%Y"),
        "Order Date": s.when.dt.strftime("%d/%m/%Y"),
        "Ship Mode": "Standard Class",
        "Customer Name": "Person " + s.person.astype(str),
        "Customer ID": s.person,
        "Segment": np.where(s.person % 2, "Consumer", "Corporate"),
        "State": np.where(s.store % 2, "Ohio", "Utah"),
        "Product ID": s.sku,
        "Category": s.aisle,
        "Sub-Category": s.aisle + s.brand,
        "Product Name": s.title,
        "Sales": (s.regular * s.units * np.where(s.saved > 0, 0.8, 1)).round(3),
        "Quantity": s.units,
        "Discount": np.where(s.saved > 0, 0.2, 0),
        "Profit": (s.paid - s.cost * s.units).round(2),
    }
    line = {"quantity": "Quantity", "amount": "Sales", "receipt": "Order ID"}
    return columns, right("Customer ID", "Order Date", "Product ID", "Category", **line)


def rees46(s):
    s = with_browsing(s, "purchase", ["view", "view", "cart", "remove_from_cart"])
    columns = {
        "event_time": s.when.astype(str) + " UTC",
        "event_type": s.event,
        "product_id": s.n + 1_004_000,
        "category_id": s.n % 6 + 2_053_013_555_631_882_655,
        "category_code": s.aisle.where(s.n % 3 > 0),
        "brand": s.brand,
        "price": s.price,
        "user_id": s.person + 5 * 10**8,
        "user_session": "s" + s.epoch.astype(str),
    }
    names = "user_id", "event_time", "product_id", "category_id"
    return columns, right(*names, price="price", where={"event_type": ["purchase"]})


def google_analytics(s):
    s = with_browsing(s, "purchase", ["view_item", "add_to_cart", "begin_checkout", "add_payment_info"])
    columns = {
        "event_date": s.when.dt.strftime("%Y%m%d"),
        "event_timestamp": s.epoch * 10**6 + 123,
        "event_name": s.event,
        "user_id": None,
        "user_pseudo_id": s.person.astype(str) + ".1678091234",
        "user_first_touch_timestamp": (s.groupby("person").epoch.transform("min") - 60) * 10**6,
        "ecommerce.transaction_id": s.order,
        "ecommerce.purchase_revenue": s.order_total,
        "ecommerce.total_item_quantity": s.order_units,
        "items.item_id": s.sku,
        "items.item_name": s.title,
        "items.item_brand": s.brand,
        "items.item_category": s.aisle,
        "items.price": s.price,
        "items.quantity": s.units,
        "items.item_revenue": s.paid,
        "items.item_list_index": s.position,
    }
    line = {"quantity": "items.quantity", "amount": "items.item_revenue", "receipt": "ecommerce.transaction_id"}
    names = "user_pseudo_id", "event_timestamp", "items.item_id", "items.item_category"
    return columns, right(*names, **line, time_unit="microseconds", where={"event_name": ["purchase"]})


EXPORTS = {
    "Shopify": shopify,
    "WooCommerce": woocommerce,
    "Magento": magento,
    "BigCommerce": bigcommerce,
    "Square": square,
    "Lightspeed": lightspeed,
    "Olist": olist,
    "Online Retail": online_retail,
    "dunnhumby": dunnhumby,
    "Superstore": superstore,
    "REES46": rees46,
    "Google Analytics": google_analytics,
}
