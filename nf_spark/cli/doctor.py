"""Whether this machine can run nf-spark. Each part is tried, and not only looked for."""

import importlib.util
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from nf_spark.distributed.sessions import NEEDS_JAVA, spark_session
from nf_spark.errors import NFSparkError
from nf_spark.settings.schema import SparkSettings

_LOAD_HOROVOD = (
    "import horovod, horovod.torch as hvd; assert hvd.gloo_built(), 'it was built without Gloo'; "
    "print(horovod.__version__, 'with Gloo' + ' and NCCL' * bool(hvd.nccl_built()))"
)


class Diagnosis(NamedTuple):
    """A part that is `absent` is one that nf-spark can do without."""

    part: str
    state: Literal["ok", "absent", "broken"]
    detail: str


class _Absent(Exception):
    pass


def examine(settings: SparkSettings) -> Iterator[Diagnosis]:
    checks: dict[str, Callable[[], str]] = {
        "Java": _java,
        "Spark": lambda: _spark(settings),
        "PyTorch": _torch,
        "Horovod": _horovod,
        "GPUs": _gpus,
    }
    for part, check in checks.items():
        try:
            yield Diagnosis(part, "ok", check())
        except _Absent as reason:
            yield Diagnosis(part, "absent", str(reason))
        except Exception as error:
            yield Diagnosis(part, "broken", str(error)[:1000])


def _java() -> str:
    home = os.environ.get("JAVA_HOME")
    if (java := shutil.which(Path(home, "bin", "java") if home else "java")) is None:
        raise NFSparkError(f"There is no java {f'in JAVA_HOME, {home}' if home else 'on PATH'}. {NEEDS_JAVA}")
    # Only Java 17 and newer know this module.
    done = subprocess.run([java, "--add-modules=jdk.incubator.vector", "-version"], capture_output=True, text=True)
    if done.returncode:
        raise NFSparkError(f"{java} is too old, or is not a whole runtime. {NEEDS_JAVA}")
    return next(line for line in done.stderr.splitlines() if " version " in line)


def _spark(settings: SparkSettings) -> str:
    with spark_session(settings, needed_by="prepare") as spark:
        context = spark.sparkContext
        if not context.parallelize([0], 1).map(lambda _: bool(importlib.util.find_spec("nf_spark"))).first():
            raise NFSparkError("The executors' Python lacks nf-spark. Ship the environment, or set PYSPARK_PYTHON.")
        return f"{spark.version} ran a task on {context.master}"


def _torch() -> str:
    import torch

    return f"{torch.__version__} with {torch.get_num_threads()} threads"


def _horovod() -> str:
    if importlib.util.find_spec("horovod") is None:
        raise _Absent("Several workers will use TorchDistributor. `nf-spark build-horovod` installs Horovod.")
    # In a process of its own, since a library that was built for another PyTorch may crash it.
    done = subprocess.run([sys.executable, "-c", _LOAD_HOROVOD], capture_output=True, text=True)
    if done.returncode:
        reason = done.stderr.strip().rpartition("\n")[2]
        raise NFSparkError(f"It does not load with this PyTorch. Run `nf-spark build-horovod`. {reason}")
    return done.stdout.strip()


def _gpus() -> str:
    import torch

    if not torch.cuda.is_available():
        cause = "PyTorch sees none" if torch.version.cuda else "This build of PyTorch has no CUDA"
        raise _Absent(f"{cause}, so fits on this machine use its CPUs.")
    names = [torch.cuda.get_device_name(n) for n in range(torch.cuda.device_count())]
    torch.ones(1, device="cuda").sum().item()
    return f"{', '.join(names)}, {'with' if torch.distributed.is_nccl_available() else 'without'} NCCL"
