"""Spark's parser against the shared cases, and against the small tables' parser on random text."""

from random import Random

import numpy as np
import pytest
from pyspark.sql import functions as F

from nf_spark.ingest.columns import PROBLEM, Field, typed_table
from nf_spark.ingest.times import stamp_parts, written_time
from nf_spark.ingest.values import as_number
from nf_spark.settings.sources import Source
from nf_spark.tables.cells import Unreadable
from nf_spark.tables.dates import date_readings
from nf_spark.tables.numbers import number_readings
from tests.parsing.cases import DAYS_ONLY, MISSING, TEXT, TYPED, under

KINDS = {"date": "day", "number": "number", "id": "id", "flag": "flag"}


def parsed(spark, kind, values, spark_type="string", convention=None):
    """For each value: its result, and whether its row is rejected."""
    raw = spark.createDataFrame(list(enumerate(values)), f"row int, x {spark_type}")
    fields = [Field("row", "row", "number"), Field("x", "x", KINDS[kind])]
    source = Source(decimal=convention if kind == "number" else None)
    table = typed_table(raw, fields, source, "log", "log", (kind == "date" and convention) or "auto", None)
    return [(row.x, row[PROBLEM] is not None) for row in sorted(table.collect())]


@pytest.mark.parametrize(
    ("kind", "convention"),
    [
        *(("date", order) for order in ("day-first", "month-first", "year-first")),
        *(("number", mark) for mark in ".,"),
        ("id", None),
        ("flag", None),
    ],
)
def test_text_has_its_meaning_or_is_rejected_and_a_missing_value_is_null(reader, kind, convention):
    meanings = {written: under(meaning, convention) for written, meaning in TEXT[kind].items()}
    meanings |= dict.fromkeys(DAYS_ONLY if kind == "date" else ())
    expected = {written: (meaning, meaning is None) for written, meaning in meanings.items()}
    expected |= dict.fromkeys(MISSING, (None, False))
    assert dict(zip(expected, parsed(reader.spark, kind, expected, convention=convention), strict=True)) == expected


@pytest.mark.parametrize("kind", KINDS)
def test_a_typed_value_has_its_meaning_or_is_rejected(spark, kind):
    _, values, types, meanings = zip(*(case for case in TYPED if case[0] == kind), strict=True)
    row = [value.item() if isinstance(value, np.generic) else value for value in values]
    raw = spark.createDataFrame([row], ", ".join(f"x{n} {name}" for n, name in enumerate(types)))
    fields = [Field(name, name, KINDS[kind]) for name in raw.columns]
    assert typed_table(raw, fields, Source(), "log", "log", "auto", None).first()[: len(row)] == meanings


def test_both_parsers_give_random_text_the_same_number_or_day(spark):
    def reading(parse, text, convention):
        try:
            return parse(text).get(convention)
        except Unreadable:
            return None

    random = Random(0)
    pieces = ["1", "12", "234", "0", ",", ".", " ", "-", "$", "'", "e"]
    numbers = ["".join(random.choices(pieces, k=random.randint(1, 5))).strip() for _ in range(4000)]
    fields, times = ["2024", "24", "1", "02", "13", "31", "Jan", "march"], ["", "", " 17:05", "T17", ":05:00", " 5 pm"]
    dates = [random.choice("-/. ").join(random.choices(fields, k=3)) + random.choice(times) for _ in numbers]
    table = spark.createDataFrame(list(zip(numbers, dates, strict=True)), "number string, date string")
    day = written_time(F.col("parts"), "day-first", None, None).cast("date")
    table = table.withColumn("parts", stamp_parts(F.col("date")))
    found = table.select(as_number(F.col("number"), "string", ","), day).collect()
    assert sum(None not in row for row in found) > 50
    for number, date, (number_read, day_read) in zip(numbers, dates, found, strict=True):
        assert number_read == reading(number_readings, number, ","), number
        assert day_read == reading(date_readings, date, "day-first"), date
