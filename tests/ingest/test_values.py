import pytest
from pyspark.sql import functions as F

from nf_spark.ingest.values import as_id, as_number, simple_number, simple_text


def converted(spark, values, kind, convert):
    table = spark.createDataFrame([(value,) for value in values], f"value {kind}")
    return dict(zip(values, (row[0] for row in table.select(convert(F.col("value"), kind)).collect()), strict=True))


@pytest.mark.parametrize(
    ("decimal", "expected"),
    [
        (
            None,
            {
                "2.5": 2.5,
                " -3 ": -3,
                "$1,234.50": 1234.5,
                "1e2": 100,
                "2,5": None,
                "1,234": None,
                "1d": None,
                "1 2": None,
            },
        ),
        (".", {"1,234": 1234, "2,5": None}),
        (",", {"2,5": 2.5, "1.234,50 €": 1234.5, "1 234,5": 1234.5, "1.234": 1234, "2.5": None, "0.125": None}),
    ],
)
def test_a_number_is_read_exactly_or_not_at_all(spark, decimal, expected):
    assert converted(spark, list(expected), "string", lambda *value: as_number(*value, decimal)) == expected


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (
            "string",
            {"007": "007", " 7 ": "7", "NA": None, "9223372036854775809": "9223372036854775809", "4.0128E+10": None},
        ),
        ("bigint", {2**63 - 1: "9223372036854775807"}),
        ("double", {40128000000.0: "40128000000", 1e17: None}),
    ],
)
def test_an_id_keeps_every_digit_or_is_refused(spark, kind, expected):
    assert converted(spark, list(expected), kind, as_id) == expected


def test_only_values_that_are_already_clean_take_the_fast_path(spark):
    plain = ["007", "Tea & coffee", "nano", "A-1.5"]
    expected = dict(zip(plain, plain, strict=True)) | dict.fromkeys(["7 ", " 7", "7\n", "NaN", "Null", "4.01E+10", ""])
    assert converted(spark, list(expected), "string", lambda value, _: simple_text(value)) == expected
    for decimal, number in ((None, 1.234), (",", None)):
        expected = {"-12": -12, "1.234": number, "1,234": None, "1d": None, "9" * 400: None}
        assert (
            converted(spark, list(expected), "string", lambda value, _, d=decimal: simple_number(value, d)) == expected
        )
