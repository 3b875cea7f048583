"""The task of databricks.json. It takes the settings file and the output's URI."""

import logging
import sys

from pyspark.sql import SparkSession

import nf_spark

SparkSession.builder.getOrCreate()
logging.getLogger("nf_spark").setLevel(logging.INFO)
# An experiment cannot have the path of a folder, such as the one that holds this file.
platform = ["train.backend=torch", "train.workers=4", "tracking.experiment=/Shared/nf-spark-runs"]
nf_spark.run(nf_spark.load_settings(sys.argv[1], platform), sys.argv[2], resume=True)
