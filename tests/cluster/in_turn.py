"""Runs several jobs under one spark-submit, which spares each the start of its executors."""

import json
import runpy
import sys
from pathlib import Path

from pyspark.sql import SparkSession


def home(_=None):
    import nf_spark

    return nf_spark.__file__


spark, calls = SparkSession.builder.getOrCreate(), json.loads(sys.argv[1])
facts = {"driver": home(), "executors": spark.sparkContext.parallelize(range(8), 8).map(home).collect(), "status": []}
for job, *arguments in calls:
    sys.argv = [job, *arguments]
    try:
        runpy.run_path(f"jobs/{job}.py", run_name="__main__")
    except SystemExit as ended:
        print(f"{job} ended with {ended.code}", flush=True)
        facts["status"].append(ended.code)
Path("facts.json").write_text(json.dumps(facts))
