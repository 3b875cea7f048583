"""Which PySpark the workers of our own sessions import."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pyspark
import pytest

from nf_spark.distributed.daemon import archives_of_installed_spark

PROGRAM = """
import json, subprocess, sys
from nf_spark.settings.schema import SparkSettings
from nf_spark.distributed.sessions import spark_session

def homes(_):
    import pyspark
    child = subprocess.check_output([sys.executable, "-c", "import pyspark; print(pyspark.__file__)"], text=True)
    return [pyspark.__file__, child.strip()]

with spark_session(SparkSettings()) as spark:
    print(json.dumps(spark.sparkContext.parallelize([0], 1).flatMap(homes).collect()))
"""


@pytest.mark.jvm
def test_a_worker_and_its_child_import_the_installed_files_and_not_sparks_archive():
    environment = {name: value for name, value in os.environ.items() if name != "SPARK_HOME"}
    assert (
        json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)) == [pyspark.__file__] * 2
    )


def test_the_archives_of_another_spark_and_of_the_user_stay(tmp_path):
    home = Path(pyspark.__file__).parent
    own = [str(home / "python/lib/pyspark.zip"), str(home / "jars/spark-core.jar")]
    others = [str(tmp_path / "spark/python/lib/pyspark.zip"), str(home.parent / "mine.zip")]
    assert archives_of_installed_spark([*own, *others, str(home.parent)]) == set(own)
    assert archives_of_installed_spark([*own, *others]) == set()
