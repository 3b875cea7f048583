import os

import nf_spark as nf
from nf_spark.preparation.sizing import conf_for, for_one_command


def test_partitions_grow_with_the_rows_and_never_fall_below_the_sessions(spark):
    key = "spark.sql.shuffle.partitions"
    assert key not in conf_for(spark, 1000)
    assert [conf_for(spark, rows)[key] for rows in (15 * 10**6, 150 * 10**6)] == ["20", "200"]


def test_only_a_log_known_to_be_small_goes_without_the_optimising_compiler(tmp_path):
    def options(path):
        columns = {name: name for name in ("household_id", "time", "item_id", "price")}
        settings = nf.load_settings({"transactions": {"path": str(path), "columns": columns}})
        return for_one_command(settings).spark.conf.get("spark.driver.defaultJavaOptions", "")

    log = tmp_path / "lines.csv"
    log.write_text("household_id,time,item_id,price\n")
    assert "TieredStopAtLevel=1" in options(log)
    os.truncate(log, 10**8)
    assert [options(path) for path in (log, tmp_path, tmp_path / "*.csv", "package://absent/lines.csv")] == [""] * 4
