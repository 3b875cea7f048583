"""The raw inputs of `prepare`, as typed tables under our own column names."""

from dataclasses import dataclass
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError, suggest
from nf_spark.ingest.columns import ColumnKind, Field
from nf_spark.ingest.joins import open_joined
from nf_spark.ingest.reader import Reader
from nf_spark.panel.market import ONE_ZONE
from nf_spark.settings.schema import SOURCES, Settings
from nf_spark.settings.sources import FeatureSource, PromotionSource, Transactions

# An amount, a name or a receipt may be spread over several columns, which are numbered after this separator.
_PART = "__"

_KINDS: dict[str, ColumnKind] = {
    **dict.fromkeys(("household_id", "item_id", "successor"), "id"),
    **dict.fromkeys(("zone", "category", "class", "subclass", "name", "receipt"), "text"),
    **dict.fromkeys(("quantity", "amount", "price", "regular_price", "discount", "cost", "period"), "number"),
    **dict.fromkeys(("time", "start"), "time"),
    "date": "day",
    "end": "end",
}
# Promotions last whole days.
_PROMOTION_KINDS: dict[str, ColumnKind] = _KINDS | {"start": "day", "end": "day"}
_REQUIRED = {
    "transactions": {"time", "zone"},
    "products": {"item_id"},
    "households": {"household_id"},
    "categories": {"category"},
    "stockouts": {"item_id", "start", "zone"},
    "price_list": {"item_id", "date", "price", "zone"},
    "promotions": {"item_id", "start", "period", "zone"},
}


@dataclass(frozen=True)
class Logs:
    """`lines` has household_id, time, date, zone, item_id, category and price, which is null unless it was a sale.

    Every line has its `quantity` and `amount`, and `special` is return, zero_quantity, weighed or null. It has a
    `receipt` and a `regular_price` if the log gives them. `rejected` counts the lines that could not be read. The other
    tables have the columns that the settings map, and their features, and `promotions` always has a start and an end.
    """

    lines: DataFrame
    products: DataFrame | None
    households: DataFrame | None
    categories: DataFrame | None
    stockouts: DataFrame | None
    price_list: DataFrame | None
    promotions: DataFrame | None = None
    promotion_source: PromotionSource | None = None
    rejected: int = 0


def read_logs(reader: Reader, settings: Settings) -> Logs:
    transactions = settings.transactions
    if transactions is None:
        raise NFSparkError("The settings have no 'transactions' section. It names the log and maps its columns.")
    joined = [join.alias for join in transactions.join if not (join.path or join.table)]
    for label in (name for name in reader.frames if name not in joined):
        if label not in SOURCES:
            raise NFSparkError(f"There is no input called '{label}'. {suggest(label, (*SOURCES, *joined))}")
        if getattr(settings, label) is None:
            raise NFSparkError(f"The {label} DataFrame needs a '{label}' section in the settings to map its columns.")
    if not (transactions.columns.category or (settings.products and settings.products.columns.category)):
        raise NFSparkError("Items need categories. Set transactions.columns.category or products.columns.category.")
    for label in ("stockouts", "price_list", "promotions"):
        if (source := getattr(settings, label)) and source.columns.zone and not transactions.columns.zone:
            raise NFSparkError(f"{label} has zones, but the trips have none. Set transactions.columns.zone.")
    tables = {label: _read(reader, label, settings) if getattr(settings, label) else None for label in SOURCES[1:]}
    lines = receipt_lines(_read(reader, "transactions", settings), transactions)
    rejected = reader.rejects.counts.get("transactions", 0)
    return Logs(lines, **tables, promotion_source=settings.promotions, rejected=rejected)


def _read(reader: Reader, label: str, settings: Settings) -> DataFrame:
    source = getattr(settings, label)
    fields, mapped, kinds = [], source.columns.model_dump(by_alias=True, exclude_none=True), _KINDS
    if isinstance(source, PromotionSource):
        mapped, kinds = source.default_columns | mapped, _PROMOTION_KINDS
    for name, written in mapped.items():
        for n, one in enumerate(written if isinstance(written, list) else [written]):
            target = f"{name}{_PART}{n}" if name in ("amount", "name", "receipt") else name
            fields.append(Field(target, one, kinds[name], name in _REQUIRED[label], f"{label}.columns.{name}"))
    features = source.features if isinstance(source, FeatureSource) else {}
    ours = type(source.columns).model_fields.items()
    for name in features:
        if name.casefold() in {field.alias or key for key, field in ours}:
            raise NFSparkError(f"{label}.features: '{name}' is the name of a standard column. Rename the feature.")
    wanted = {field.written: str(field.setting) for field in fields}
    wanted |= {feature.written(name): f"{label}.features" for name, feature in features.items()}
    wanted |= dict.fromkeys(source.where, f"{label}.where") | dict.fromkeys(source.where_not, f"{label}.where_not")
    if isinstance(source, Transactions) and source.join:
        opened = open_joined(reader, source, source.join, label, wanted)
    else:
        opened = reader.open(label, label, source, list(wanted))
    typed = reader.typed(opened, fields, features)
    if isinstance(source, PromotionSource):
        return promotion_days(typed, source)
    if words := [field.name for field in fields if field.name.startswith(f"name{_PART}")]:
        return typed.withColumn("name", F.nullif(F.concat_ws(" ", *words), F.lit(""))).drop(*words)
    return typed


def promotion_days(typed: DataFrame, source: PromotionSource) -> DataFrame:
    """Give each row its `start` and inclusive `end`. A period that is no whole number or too far off gets no start."""
    if source.columns.period:
        offset = (F.col("period") - source.first_period) * F.lit(source.days)
        fits = (F.col("period") % 1 == 0) & (F.abs(offset) < 36_500)
        typed = typed.withColumn("start", F.when(fits, F.date_add(F.lit(source.first_date), offset.cast("int"))))
    end = F.date_add("start", source.days - 1) if source.days else F.col("end")
    # Exports write 9999-12-31 for no end.
    return typed.withColumn("end", F.when(F.year(end) < 2200, end))


def receipt_lines(typed: DataFrame, transactions: Transactions) -> DataFrame:
    """Work out each line's unit price. Returns, gifts and lines without a quantity get none."""
    mapped = transactions.columns
    quantity = F.col("quantity") if mapped.quantity else F.lit(1.0)
    amounts = [F.coalesce(name, F.lit(0.0)) for name in typed.columns if name.startswith("amount")]
    amount = reduce(Column.__add__, amounts) if amounts else F.col("price") * quantity
    price = F.try_divide(amount, quantity) if amounts else F.col("price")
    is_return = (quantity < 0) | (price < 0)
    special = (
        F.when(is_return, "return")
        .when(quantity == 0, "zero_quantity")
        .when((quantity % 1 != 0) & (price > 0), "weighed")
    )
    given = [name for name in ("receipt", "regular_price") if getattr(mapped, name)]
    if numbers := [name for name in typed.columns if name.startswith(f"receipt{_PART}")]:
        parts = [part for name in numbers for part in (F.lit("/"), F.col(name))]
        typed = typed.withColumn("receipt", F.concat(*parts[1:]))
    if mapped.discount:
        # Exports write a discount with either sign.
        off = F.try_divide(F.abs(F.coalesce("discount", F.lit(0.0))), F.abs(quantity))
        typed, given = typed.withColumn("regular_price", price + off), [*given, "regular_price"]
    return typed.select(
        "household_id",
        "time",
        F.col("time").cast("date").alias("date"),
        (F.col("zone") if mapped.zone else F.lit(ONE_ZONE)).alias("zone"),
        "item_id",
        (F.col("category") if mapped.category else F.lit(None).cast("string")).alias("category"),
        F.when((quantity > 0) & (price > 0), price).alias("price"),
        special.alias("special"),
        quantity.alias("quantity"),
        F.when(is_return, -F.abs(amount)).otherwise(amount).alias("amount"),
        *given,
    )
