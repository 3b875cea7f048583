"""The same as `nf-spark build-horovod`."""

from nf_spark.cli import main

if __name__ == "__main__":
    main(["build-horovod"])
