"""Finding or starting a Spark session."""

import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from nf_spark.distributed.hooks import collect_jvm_garbage, gateway_files_removed
from nf_spark.distributed.submission import submitted
from nf_spark.distributed.tasks import uses_connect
from nf_spark.errors import NFSparkError
from nf_spark.settings.limits import usable_cores, usable_ram
from nf_spark.settings.process import environment_defaults, environment_restored
from nf_spark.settings.schema import SparkSettings

NEEDS_JAVA = "Spark needs Java 17 or newer: install a JDK (for example `apt install openjdk-17-jre-headless`)."
_SHRINKING_HEAP = "-XX:-ShrinkHeapInSteps"


@contextmanager
def spark_session(settings: SparkSettings, slots: int = 1, needed_by: str = "This step") -> Iterator[SparkSession]:
    """Yield the caller's session if there is one. Otherwise start one with at least `slots` tasks, and stop it."""
    if uses_connect():
        raise NFSparkError(
            f"{needed_by} needs a SparkContext, which Spark Connect does not give. Use a classic session, "
            "or dedicated access mode on Databricks. Steps that read a panel work here, with one worker."
        )
    if (active := SparkSession.getActiveSession()) is not None:
        yield active
        return
    # PySpark sets these variables and a handler for Ctrl-C, and leaves them behind when it stops.
    with environment_restored("SPARK_AUTH_SOCKET_TIMEOUT", "SPARK_BUFFER_SIZE"), ExitStack() as stack:
        # In place of Python's own handler it is useful, since it also cancels the jobs. Any other stays.
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.enter_context(_interrupt_handler_restored())
            spark = _start(settings, slots)
        else:
            with _interrupt_handler_restored():
                spark = _start(settings, slots)
        try:
            yield spark
        finally:
            spark.stop()


@contextmanager
def _interrupt_handler_restored() -> Iterator[None]:
    before = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if before is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, before)


def session_if_useful(settings: SparkSettings, workers: int, long_work: bool) -> AbstractContextManager[object]:
    """A session for independent tasks, if workers were asked for or the work is long enough to justify starting one."""
    useful = workers > 1 or settings.master or (long_work and usable_cores() > 1 and _has_java())
    return spark_session(settings, workers) if useful and not uses_connect() else nullcontext()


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
    """Make a JVM that we started return its unused heap to the system, since it may live on beside a fit."""
    if _SHRINKING_HEAP in (spark.conf.get("spark.driver.extraJavaOptions", None) or ""):
        collect_jvm_garbage(spark.sparkContext)


def _start(settings: SparkSettings, slots: int) -> SparkSession:
    conf, variables = {}, {}
    if not submitted():
        if not _has_java():
            raise NFSparkError(NEEDS_JAVA)
        conf["spark.master"] = settings.master or f"local[{max(slots, usable_cores())}]"
        if conf["spark.master"].startswith("local"):
            conf |= _embedded_conf()
            # Spark reads both only as it starts.
            variables = {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    builder = SparkSession.builder.appName("nf-spark").config(map={**conf, **settings.conf})
    with environment_defaults(variables), tempfile.TemporaryFile("w+", errors="replace") as log:
        try:
            with (
                nullcontext() if settings.verbose or submitted() else _stderr_to(log.fileno()),
                gateway_files_removed(),
            ):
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
    heap = min(max(usable_ram() // 3 // 2**20, 1024), 1024 * min(3 + cores, 8))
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
    # With smaller initial sizes, loading Spark's classes and filling its first buffers cause full collections.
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
