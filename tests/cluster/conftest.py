"""A Spark standalone master with two workers, an MLflow server, and nf-spark from its wheel, in an archive."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import venv
import zipfile
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyspark
import pytest

from tests.helpers import QUICK_JAVA, ROOT
from tests.servers import free_port, listens, mlflow_server, running, wait_until

SPARK = Path(pyspark.__file__).parent
SMALL_JAVA = f"{QUICK_JAVA} -XX:+UseSerialGC"


def install_from_a_wheel(folder):
    """An environment that borrows this one's libraries. A path in a .pth file does not bring the editable install."""
    source, home = folder / "source", folder / "environment"
    shutil.copytree(ROOT / "nf_spark", source / "nf_spark", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    pip, offline = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "--wheel-dir", folder, source], check=True)
    shutil.rmtree(source)
    venv.create(home, symlinks=True)
    libraries = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    subprocess.run([*pip, "install", *offline, "--target", libraries, *folder.glob("*.whl")], check=True)
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    with tarfile.open(folder / "environment.tar.gz", "w:gz") as archive:
        archive.add(home, ".")


def spark_with_bytecode(home):
    """The installed Spark, whose pyspark.zip also has bytecode. Otherwise every worker compiles PySpark anew."""
    shutil.copytree(SPARK / "python/lib", home / "python/lib")
    for name in ("bin", "jars"):
        (home / name).symlink_to(SPARK / name)
    with zipfile.PyZipFile(home / "python/lib/pyspark.zip", "a") as archive:
        archive.writepy(SPARK)
    return home


@dataclass
class Cluster:
    folder: Path
    master: str
    environment: dict
    workers: list

    @contextmanager
    def submitting(self, script, *arguments):
        """Yields the process, and a function that gives its output so far."""
        options = ["--master", self.master, "--archives", "environment.tar.gz#environment"]
        options += ["--driver-java-options", SMALL_JAVA, "--properties-file", "spark.conf"]
        path = self.folder / "submit.log"
        with path.open("w") as log:
            how = {"cwd": self.folder, "env": self.environment, "stdout": log, "stderr": log}
            with running(SPARK / "bin/spark-submit", *options, script, *arguments, **how) as process:
                yield process, path.read_text

    def executors(self):
        """A worker may have another child: the dead shell that started it."""
        return [child for worker in self.workers for child in worker.children() if child.name() == "java"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    install_from_a_wheel(folder)
    shutil.copytree(ROOT / "jobs", folder / "jobs")
    conf = {
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.log.level": "WARN",
        "spark.sql.shuffle.partitions": "2",
        "spark.executor.extraJavaOptions": SMALL_JAVA,
        "spark.pyspark.python": "./environment/bin/python",
        "spark.pyspark.driver.python": folder / "environment/bin/python",
    }
    (folder / "spark.conf").write_text("".join(f"{key} {value}\n" for key, value in conf.items()))
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "PYSPARK"))}
    environment |= {"SPARK_HOME": str(spark_with_bytecode(folder / "spark"))}
    environment |= {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_DAEMON_MEMORY": "256m"}
    environment |= {"SPARK_DAEMON_JAVA_OPTS": f"{SMALL_JAVA} -Dspark.master.rest.enabled=false"}
    master = f"spark://127.0.0.1:{port}"
    with ExitStack() as stack:

        def start(name, *arguments):
            command = SPARK / "bin/spark-class", f"org.apache.spark.deploy.{name}", "--host", "127.0.0.1"
            how = {"cwd": folder, "env": environment, "stderr": subprocess.DEVNULL}
            return stack.enter_context(running(*command, "--webui-port", free_port(), *arguments, **how))

        start("master.Master", "--port", port)
        environment["MLFLOW_TRACKING_URI"] = stack.enter_context(mlflow_server(folder))
        wait_until(lambda: listens(port))
        sizes = "--cores", 1, "--memory", "1g"
        workers = [start("worker.Worker", *sizes, "--work-dir", folder / f"worker-{n}", master) for n in (1, 2)]
        yield Cluster(folder, master, environment, workers)
