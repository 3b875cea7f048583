import gc
import json
import os
from subprocess import CompletedProcess

import pytest
from filelock import FileLock

import nf_spark as nf
from nf_spark.distributed.sessions import session_conf, spark_session
from nf_spark.ingest.files import READER_CONF
from nf_spark.ingest.reader import Reader
from nf_spark.settings.schema import SparkSettings
from tests.commands import RUN, SIMULATE, call
from tests.helpers import BASELINES, QUICK, QUICK_JAVA, ROOT, SMALL_QUERIES, TRIP, UNTRACKED, small_tables
from tests.panels import plain_panel
from tests.servers import s3_server
from tests.stores import tiny_store

# The shared session lives long enough to repay the optimising compiler, if that inlines little.
LASTING_JAVA = (
    "-XX:TieredStopAtLevel=4 -XX:MaxInlineLevel=6 -XX:FreqInlineSize=100 -XX:InlineSmallCode=1000 "
    "-XX:+UseParallelGC -XX:MetaspaceSize=256m"
)
# While one process has the cluster, the other's JVM runs nearly all queries, so that only it need warm up to them.
# Then come the other long files, so that neither process is left alone with one at the end.
FIRST = [
    "cluster/test_standalone",
    "preparation/",
    "ingest/",
    "storage/",
    "test_docs",
    "baselines/",
    "test_notebooks",
    "distributed/",
]
FIRST += ["cluster/", "operations/", "training/", "tuning/", "serving/", "decisions/"]


def pytest_collection_modifyitems(items):
    def turn(item):
        return next((n for n, start in enumerate(FIRST) if item.nodeid.startswith(f"tests/{start}")), len(FIRST))

    items.sort(key=turn)


def pytest_collection_finish():
    """Every full collection of garbage would otherwise go through all the libraries."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def _own_environment(tmp_path_factory):
    """Keep MLflow away from the developer's store, let Spark's workers import the tests, and tune every driver."""
    # The tests repeat their queries, and nobody reads the plans.
    repeats = "-Dspark.sql.codegen.cache.maxEntries=5000 -Dspark.sql.ui.explainMode=simple"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path_factory.mktemp('mlflow')}/mlflow.db")
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        patch.setenv("SPARK_SUBMIT_OPTS", f"{QUICK_JAVA} {repeats}")
        yield


@pytest.fixture(scope="session")
def spark():
    # An odd time zone, so that any dependence on the session's shows.
    conf = {"spark.sql.shuffle.partitions": "2", "spark.sql.session.timeZone": "Pacific/Auckland"}
    conf |= {"spark.driver.extraJavaOptions": LASTING_JAVA, "spark.python.daemon.module": "tests.spark_daemon"}
    with spark_session(SparkSettings(master="local[2]", conf=conf | SMALL_QUERIES)) as session:
        yield session


@pytest.fixture
def in_process(monkeypatch):
    """Shards are worked on here, even if an earlier test has left the shared Spark session running."""
    monkeypatch.setattr("pyspark.sql.SparkSession.getActiveSession", lambda: None)


@pytest.fixture(scope="session")
def s3():
    with s3_server() as uri:
        yield uri


@pytest.fixture
def reader(spark, tmp_path):
    (tmp_path / "scratch").mkdir()
    # Generated code may evaluate a branch that is not taken, which matters to a reader of bad values.
    generated = {"spark.sql.codegen.wholeStage": "true", "spark.sql.codegen.factoryMode": "FALLBACK"}
    with session_conf(spark, READER_CONF | generated):
        yield Reader(spark, tmp_path / "scratch", {}, None)


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """Gives the path of a folder that the first process to ask for it writes, and all test processes then share."""
    home = tmp_path_factory.getbasetemp()
    home = home.parent if "PYTEST_XDIST_WORKER" in os.environ else home

    def written(name, write):
        with FileLock(home / f"{name.replace('/', '-')}.lock"):
            if not (home / name).exists():
                write(home / name)
        return home / name

    return written


@pytest.fixture(scope="session")
def tables():
    return small_tables()


@pytest.fixture(scope="session")
def small_panel(tables, once):
    """Written without Spark. The brackets and the space are there to catch a path that is read as a pattern."""
    return nf.Panel(once("small/panel [1]", lambda out: plain_panel(tables, out)))


@pytest.fixture(scope="session")
def prepared_panel(spark, tables, once):
    """The small panel, as `prepare_tables` writes it."""
    return nf.Panel(once("prepared/panel [1]", lambda out: nf.prepare_tables(tables, out, {"panel": {"shards": 3}})))


@pytest.fixture(scope="session")
def blind_panel(tables, once):
    """The small panel without its test purchases."""
    kept = {"choices": tables["choices"].merge(tables["trips"]).query("split != 'test'")[[*TRIP, "item_id"]]}
    return nf.Panel(once("blind", lambda out: plain_panel(tables | kept, out)))


@pytest.fixture(scope="session")
def small_model(small_panel, tmp_path_factory):
    return nf.train(small_panel, tmp_path_factory.mktemp("small") / "model", QUICK)


@pytest.fixture(scope="session")
def small_baselines(small_panel, tmp_path_factory):
    """By preset. The logits pool all but three items of a category."""
    folder, sizes = tmp_path_factory.mktemp("small"), {"logit": {"top_items": 3}, "hpf": {"factors": 4}}
    return {
        name: nf.train(small_panel, folder / name, {**UNTRACKED, "model": {"preset": name, **sizes}})
        for name in BASELINES
    }


@pytest.fixture(scope="session")
def tiny_store_tables():
    return tiny_store()


@pytest.fixture(scope="session")
def tiny_store_panel(tiny_store_tables, once):
    return nf.Panel(once("tiny-store/panel", lambda out: plain_panel(tiny_store_tables, out)))


@pytest.fixture(scope="session")
def tiny_store_model(tiny_store_panel, once):
    """It has promotions, cuts, purchase history and quantities."""
    return nf.load_model(once("tiny-store/model", lambda out: nf.train(tiny_store_panel, out, QUICK)))


@pytest.fixture(scope="session")
def shop(once):
    """The folder of a simulated shop."""
    return once("shop/logs", lambda out: nf.simulate(out, households=600, items=36, categories=6, lines=150_000))


@pytest.fixture(scope="session")
def shop_panel(spark, shop, once):
    return nf.Panel(once("shop/panel", lambda out: nf.prepare(shop / "conf.yaml", out)))


@pytest.fixture(scope="session")
def shop_model(shop_panel, once):
    return nf.load_model(once("shop/model", lambda out: nf.train(shop_panel, out, UNTRACKED)))


@pytest.fixture(scope="session")
def cli_run(once):
    """A folder in which `simulate` and `run` have been called, and how the second ended."""

    def write(folder):
        folder.mkdir()
        call(*SIMULATE, cwd=folder)
        done = call(*RUN, cwd=folder)
        (folder / "done.json").write_text(json.dumps([done.returncode, done.stdout, done.stderr]))

    folder = once("cli", write)
    return folder, CompletedProcess(RUN, *json.loads((folder / "done.json").read_text()))
