"""The raw inputs of `prepare`, as typed tables under our own column names."""

from dataclasses import dataclass
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError, suggest
from nf_spark.ingest.columns import ColumnKind, Field
from nf_spark.ingest.reader import Reader
from nf_spark.panel.market import ONE_ZONE
from nf_spark.settings.schema import SOURCES, Settings
from nf_spark.settings.sources import FeatureSource, Transactions

# An amount or a name may be spread over several columns, which are numbered after this separator.
_PART = "__"

_KINDS: dict[str, ColumnKind] = {
    **dict.fromkeys(("household_id", "item_id"), "id"),
    **dict.fromkeys(("zone", "category", "class", "subclass", "name"), "text"),
    **dict.fromkeys(("quantity", "amount", "price", "cost"), "number"),
    **dict.fromkeys(("time", "start"), "time"),
    "date": "day",
    "end": "end",
}
_REQUIRED = {
    "transactions": {"time", "zone"},
    "products": {"item_id"},
    "households": {"household_id"},
    "categories": {"category"},
    "stockouts": {"item_id", "start", "zone"},
    "price_list": {"item_id", "date", "price", "zone"},
}


@dataclass(frozen=True)
class Logs:
    """`lines` has household_id, time, date, zone, item_id, category and price, which is null unless it was a sale.

    Its `special` is return, zero_quantity, weighed or null. `rejected` counts the lines that could not be read. The
    other tables have the columns that the settings map, and their features.
    """

    lines: DataFrame
    products: DataFrame | None
    households: DataFrame | None
    categories: DataFrame | None
    stockouts: DataFrame | None
    price_list: DataFrame | None
    rejected: int = 0


def read_logs(reader: Reader, settings: Settings) -> Logs:
    transactions = settings.transactions
    if transactions is None:
        raise NFSparkError("The settings have no 'transactions' section. It names the log and maps its columns.")
    for label in reader.frames:
        if label not in SOURCES:
            raise NFSparkError(f"There is no input called '{label}'. {suggest(label, SOURCES)}")
        if getattr(settings, label) is None:
            raise NFSparkError(f"The {label} DataFrame needs a '{label}' section in the settings to map its columns.")
    if not (transactions.columns.category or (settings.products and settings.products.columns.category)):
        raise NFSparkError("Items need categories. Set transactions.columns.category or products.columns.category.")
    for label, source in (("stockouts", settings.stockouts), ("price_list", settings.price_list)):
        if source and source.columns.zone and not transactions.columns.zone:
            raise NFSparkError(f"{label} has zones, but the trips have none. Set transactions.columns.zone.")
    tables = {label: _read(reader, label, settings) if getattr(settings, label) else None for label in SOURCES[1:]}
    lines = receipt_lines(_read(reader, "transactions", settings), transactions)
    return Logs(lines, **tables, rejected=reader.rejects.counts.get("transactions", 0))


def _read(reader: Reader, label: str, settings: Settings) -> DataFrame:
    source = getattr(settings, label)
    fields = []
    for name, written in source.columns.model_dump(by_alias=True, exclude_none=True).items():
        for n, one in enumerate(written if isinstance(written, list) else [written]):
            target = f"{name}{_PART}{n}" if name in ("amount", "name") else name
            fields.append(Field(target, one, _KINDS[name], name in _REQUIRED[label], f"{label}.columns.{name}"))
    features = source.features if isinstance(source, FeatureSource) else {}
    ours = type(source.columns).model_fields.items()
    for name in features:
        if name.casefold() in {field.alias or key for key, field in ours}:
            raise NFSparkError(f"{label}.features: '{name}' is the name of a standard column. Rename the feature.")
    opened = reader.open(label, label, source, [*(field.written for field in fields), *features])
    typed = reader.typed(opened, fields, features)
    if words := [field.name for field in fields if field.name.startswith(f"name{_PART}")]:
        return typed.withColumn("name", F.nullif(F.concat_ws(" ", *words), F.lit(""))).drop(*words)
    return typed


def receipt_lines(typed: DataFrame, transactions: Transactions) -> DataFrame:
    """Work out each line's unit price. Returns, gifts and lines without a quantity get none."""
    mapped = transactions.columns
    quantity = F.col("quantity") if mapped.quantity else F.lit(1.0)
    amounts = [F.coalesce(name, F.lit(0.0)) for name in typed.columns if name.startswith("amount")]
    price = F.try_divide(reduce(Column.__add__, amounts), quantity) if amounts else F.col("price")
    special = (
        F.when((quantity < 0) | (price < 0), "return")
        .when(quantity == 0, "zero_quantity")
        .when((quantity % 1 != 0) & (price > 0), "weighed")
    )
    return typed.select(
        "household_id",
        "time",
        F.col("time").cast("date").alias("date"),
        (F.col("zone") if mapped.zone else F.lit(ONE_ZONE)).alias("zone"),
        "item_id",
        (F.col("category") if mapped.category else F.lit(None).cast("string")).alias("category"),
        F.when((quantity > 0) & (price > 0), price).alias("price"),
        special.alias("special"),
    )
