"""Finding or starting a Spark session."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import psutil
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from nf_spark.errors import NFSparkError
from nf_spark.settings.schema import SparkSettings

NEEDS_JAVA = "Spark needs Java 17 or newer: install a JDK (for example `apt install openjdk-17-jre-headless`)."
_SHRINKING_HEAP = "-XX:-ShrinkHeapInSteps"


def submitted() -> bool:
    """Whether spark-submit started this process, and so chose its master."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def spark_session(settings: SparkSettings, slots: int = 1) -> Iterator[SparkSession]:
    """Yield the caller's session if there is one. Otherwise start one with at least `slots` tasks, and stop it."""
    active = SparkSession.getActiveSession()
    if active is not None:
        yield active
        return
    spark = _start(settings, slots)
    try:
        yield spark
    finally:
        spark.stop()


def session_if_useful(settings: SparkSettings, workers: int, long_work: bool) -> AbstractContextManager[object]:
    """A session for independent tasks, if workers were asked for or the work repays starting one on this machine."""
    useful = workers > 1 or settings.master or (long_work and usable_cores() > 1 and _has_java())
    return spark_session(settings, workers) if useful else nullcontext()


def _has_java() -> bool:
    return bool(os.environ.get("JAVA_HOME") or shutil.which("java"))


@contextmanager
def session_conf(spark: SparkSession, values: dict[str, str]) -> Iterator[None]:
    """Set SQL options for a while, and leave the caller's session as it was."""
    before = {key: spark.conf.get(key, None) for key in values}
    for key, value in values.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        for key, old in before.items():
            spark.conf.unset(key) if old is None else spark.conf.set(key, old)


def release_memory(spark: SparkSession) -> None:
    """Have a JVM of our own making hand back its idle heap, since it may live on beside a fit."""
    if _SHRINKING_HEAP in (spark.conf.get("spark.driver.extraJavaOptions", None) or ""):
        spark.sparkContext._gateway.jvm.System.gc()  # type: ignore[union-attr]


def _start(settings: SparkSettings, slots: int) -> SparkSession:
    conf = {}
    if not submitted():
        if not _has_java():
            raise NFSparkError(NEEDS_JAVA)
        conf["spark.master"] = settings.master or f"local[{max(slots, usable_cores())}]"
        if conf["spark.master"].startswith("local"):
            conf |= _embedded_conf()
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    builder = SparkSession.builder.appName("nf-spark").config(map={**conf, **settings.conf})
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        try:
            with nullcontext() if settings.verbose or submitted() else _stderr_to(log.fileno()):
                spark = builder.getOrCreate()
        except Py4JJavaError as error:
            reason = error.java_exception.getMessage()
            raise NFSparkError(f"Spark did not start: {reason}. Check spark.master and spark.conf.") from None
        except PySparkRuntimeError:
            log.seek(0)
            raise NFSparkError(f"Spark did not start. {NEEDS_JAVA} Java said:\n{log.read()[-2000:]}") from None
    if not settings.verbose:
        spark.sparkContext.setLogLevel("ERROR")
    return spark


def _embedded_conf() -> dict[str, str]:
    """Settings for one machine: loopback only, no web UI, and few shuffle partitions."""
    cores = usable_cores()
    # Tasks are sized to a bounded share of the data, so the heap follows the number that run at once.
    heap = min(max(psutil.virtual_memory().total // 3 // 2**20, 1024), 1024 * min(3 + cores, 8))
    return {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": f"{heap}m",
        "spark.driver.extraJavaOptions": " ".join(_java_options(cores)),
        # Every sort, aggregate and broadcast takes a page, however small its data, and the default is up to 64 MB.
        "spark.buffer.pageSize": "2m",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": str(2 * cores),
        "spark.python.daemon.module": "nf_spark.distributed.daemon",
        # Both only slow planning here: one records where each column was made, the other loads classes over RPC.
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.artifact.isolation.enabled": "false",
    }


def _java_options(cores: int) -> list[str]:
    # Unlike the parallel collector, these two can give memory back.
    options = ["-XX:+UseSerialGC" if cores <= 2 else "-XX:+UseG1GC", _SHRINKING_HEAP]
    # With less room at the start, loading Spark's classes and filling its first buffers cause full collections.
    options += ["-XX:MetaspaceSize=256m", "-XX:NewSize=256m"]
    if sys.platform == "linux":
        options.append("-XX:+UseTransparentHugePages")
    return options


@contextmanager
def _stderr_to(descriptor: int) -> Iterator[None]:
    """A JVM started inside this block inherits the descriptor, so its log stays off the terminal for good."""
    sys.stderr.flush()
    original = os.dup(2)
    os.dup2(descriptor, 2)
    try:
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
