"""spark-submit [SPARK OPTIONS] jobs/add_items.py, with the arguments of `nf-spark add-items`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["add-items", *sys.argv[1:]])
