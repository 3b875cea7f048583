"""A standalone cluster across three hosts that share no folder but the installed software."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.cluster.conftest import SMALL_JAVA, SPARK, spark_with_bytecode
from tests.cluster.hosts import hosts, why_not
from tests.helpers import ROOT
from tests.servers import running

pytestmark = pytest.mark.jvm

both_backends = pytest.mark.parametrize("backend", ["horovod", "torch"])
# With its usual timeouts, Spark takes two minutes to give up a silent executor.
CONF = {
    "spark.network.timeout": "30s",
    "spark.network.timeoutInterval": "5s",
    "spark.executor.heartbeatInterval": "3s",
    "spark.ui.enabled": "false",
    "spark.log.level": "WARN",
    "spark.executor.extraJavaOptions": SMALL_JAVA,
    "spark.pyspark.python": sys.executable,
}


@pytest.fixture(scope="module")
def fits(tmp_path_factory, small_panel, small_model):
    """By name. Fitting `small_model` has compiled the kernels."""
    if reason := why_not():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"This user cannot make network namespaces: {reason}")
    folder = tmp_path_factory.mktemp("hosts")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK", "SPARK"))}
    environment |= {"SPARK_HOME": str(spark_with_bytecode(folder / "spark")), "SPARK_DAEMON_MEMORY": "256m"}
    environment |= {"SPARK_DAEMON_JAVA_OPTS": f"{SMALL_JAVA} -Dspark.master.rest.enabled=false"}
    with hosts(folder) as by_name, ExitStack() as stack, (folder / "log").open("w") as log:
        head, *others = by_name.values()
        master = f"spark://{head.address}:7077"

        def start(host, program, *arguments, output=subprocess.DEVNULL):
            own = dict.fromkeys(["TMPDIR", "SPARK_LOCAL_DIRS"], str(host.disk)) | {"SPARK_LOCAL_IP": host.address}
            command = host.command(SPARK / "bin" / program, *arguments)
            return stack.enter_context(running(*command, env=environment | own, stdout=output, stderr=output))

        start(head, "spark-class", "org.apache.spark.deploy.master.Master", "--host", head.address)
        for host in others:
            sizes = "--cores", 1, "--memory", "1g", "--work-dir", host.disk / "work"
            start(host, "spark-class", "org.apache.spark.deploy.worker.Worker", *sizes, master)
        options = [word for key, value in CONF.items() for word in ("--conf", f"{key}={value}")]
        options += ["--master", master, "--driver-java-options", SMALL_JAVA]
        driver = start(
            head, "spark-submit", *options, ROOT / "tests/cluster/across_hosts.py", small_panel.path, output=log
        )
        # The driver's process must end too, so no thread of it may still be waiting for the host that was cut off.
        assert driver.wait(1200) == 0, (folder / "log").read_text()[-6000:]
    lines = (line.removeprefix("FIT ") for line in (folder / "log").read_text().splitlines() if line.startswith("FIT "))
    return {facts["name"]: facts for facts in map(json.loads, lines)}


def test_the_hosts_share_no_folder(fits):
    assert "which is on the driver's disk" in fits["unshared"]["error"]


def test_both_backends_train_without_being_told_an_interface(fits):
    assert [fits[backend].get("error") for backend in ("horovod", "torch")] == [None, None]
    assert not any("lost" in line for backend in ("horovod", "torch") for line in fits[backend]["said"])
    assert fits["horovod"]["curves"] == fits["torch"]["curves"]
    assert json.loads(fits["torch"]["curves"].splitlines()[-1])["stage"] == "category"


@both_backends
def test_a_cut_link_leads_to_a_restart_and_then_to_a_clear_error(fits, backend):
    assert "A worker was lost. Restart 1 of 1." in fits[f"cut-{backend}"]["said"]
    assert any(words in fits[f"cut-{backend}"]["error"] for words in ("task slots at once", "Workers were lost"))
