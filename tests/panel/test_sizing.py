from nf_spark.panel.sizing import conf_for


def test_partitions_grow_with_the_rows_and_never_fall_below_the_sessions(spark):
    key = "spark.sql.shuffle.partitions"
    assert key not in conf_for(spark, 1000)
    assert [conf_for(spark, rows)[key] for rows in (15 * 10**6, 150 * 10**6)] == ["20", "200"]
