"""What nf_spark/distributed/hooks.py assumes of other libraries. test_launch.py checks the effect on real workers."""

import ast
import inspect
from importlib import import_module
from operator import attrgetter

import pytest

from nf_spark.distributed.hooks import task_slots
from tests.helpers import ROOT

DISTRIBUTOR = "pyspark.ml.torch.distributor:TorchDistributor"


def found(name):
    module, _, attribute = name.partition(":")
    return attrgetter(attribute)(import_module(module))


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("horovod.runner.util.network:find_port", ["server_factory"]),
        (f"{DISTRIBUTOR}._run", ["self", "train_object", "run_pytorch_file_fn", "args"]),
        ("mlflow.pyfunc.scoring_server:invocations", ["data", "content_type", "model"]),
        ("mlflow.pyfunc:_validate_prediction_input", ["data", "params", "input_schema", "params_schema", "flavor"]),
    ],
)
def test_a_private_function_takes_the_arguments_that_we_expect(name, first):
    assert list(inspect.signature(found(name)).parameters)[: len(first)] == first


@pytest.mark.parametrize(
    ("caller", "call"),
    [
        ("horovod.runner.common.util.network:BasicService.__init__", " find_port("),
        ("horovod.runner.http.http_server:RendezvousServer.start", " find_port("),
        ("horovod.spark.runner:_make_spark_thread", " _make_mapper("),
        ("horovod.runner.launch:run_controller", " gloo_built(verbose="),
        ("pyspark.ml.torch.log_communication:LogStreamingServer.start", " socketserver.ThreadingTCPServer("),
        ("horovod.runner.common.util.network:BasicService._get_local_addresses", " psutil.net_if_addrs()"),
        ("horovod.runner.common.util.network:BasicClient._send_one", " socket.socket("),
        ("horovod.spark.gloo_run:_exec_command_fn", " rsh("),
        ("horovod.runner.gloo_run:launch_gloo", " register_shutdown_event()"),
        (f"{DISTRIBUTOR}._run", "framework_wrapper_fn = run_pytorch_file_fn"),
        (f"{DISTRIBUTOR}._get_output_from_framework_wrapper", " framework_wrapper(input_params, train_object, *args"),
        ("pyspark.java_gateway:launch_gateway", " tempfile.mkdtemp()"),
    ],
)
def test_the_library_still_calls_what_we_replace(caller, call):
    assert call in inspect.getsource(found(caller))


def test_the_scheduler_counts_its_slots(spark):
    assert task_slots(spark.sparkContext) == 2


def test_only_two_files_patch_a_library_or_reach_into_spark():
    private = {"_jvm", "_jsc", "_jdf", "_jc", "_jsparkSession", "_gateway", "_make_mapper"}

    def is_hook(node):
        patches = isinstance(node, ast.ImportFrom) and node.module.startswith("unittest")
        return patches or (isinstance(node, ast.Attribute) and node.attr in private)

    package = ROOT / "nf_spark"
    users = [path for path in package.rglob("*.py") if any(map(is_hook, ast.walk(ast.parse(path.read_text()))))]
    assert {path.relative_to(package).as_posix() for path in users} == {"distributed/hooks.py", "ingest/hadoop.py"}
