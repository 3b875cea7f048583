"""Install Horovod into the running environment, building its wheel only if the cache has none.

Horovod's last release asks for C++14, and PyTorch 2.1 and newer need C++17. So we fetch the source package,
raise the standard, and build against the installed PyTorch with Gloo, which needs no MPI. We also mend its Gloo
context, which opens a second device on whatever the host's name resolves to, and not on the interface that it is given.
"""

import hashlib
import importlib.metadata
import logging
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import zipfile
from pathlib import Path

from nf_spark.distributed.ports import MENDED_HOROVOD
from nf_spark.errors import NFSparkError
from nf_spark.settings.limits import usable_cores
from nf_spark.stopping import temporary_folder

log = logging.getLogger(__name__)

VERSION = "0.28.1"
# Of our changes to its source.
REVISION = 2
# What the build needs, and what Horovod imports once it is built.
TOOLS = ("cffi", "cloudpickle", "cmake<4", "packaging", "setuptools", "wheel")
BUILD_FLAGS = {
    "HOROVOD_WITH_PYTORCH": "1",
    "HOROVOD_WITH_GLOO": "1",
    "HOROVOD_WITHOUT_MPI": "1",
    "HOROVOD_WITHOUT_TENSORFLOW": "1",
    "HOROVOD_WITHOUT_MXNET": "1",
}


def build_environment() -> dict[str, str]:
    """The caller's environment, with this Python's CMake first on the path: the bundled Gloo rejects CMake 4."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    return {"MAKEFLAGS": f"-j{usable_cores()}", **BUILD_FLAGS, **os.environ, "PATH": path}


def cuda_toolkit() -> list[tuple[str, str]]:
    """The compiler that the build would find, if PyTorch has CUDA. Without one, Horovod is built for CPUs alone."""
    import torch

    if not torch.version.cuda:
        return []
    homes = [os.environ.get(name) for name in ("HOROVOD_CUDA_HOME", "CUDA_HOME", "CUDA_PATH")]
    places = [*(f"{home}/bin/nvcc" for home in homes if home), "nvcc", "/usr/local/cuda/bin/nvcc"]
    nvcc = next(filter(None, map(shutil.which, places)), None)
    return [("nvcc", subprocess.run([nvcc, "--version"], capture_output=True, text=True).stdout if nvcc else "none")]


def cache_folder() -> Path:
    """One folder per Python, PyTorch, CUDA toolkit and set of build flags, since a wheel fits no other."""
    flags = sorted((name, value) for name, value in build_environment().items() if name.startswith("HOROVOD_"))
    key = [
        f"horovod-{VERSION}+{REVISION}",
        f"torch-{importlib.metadata.version('torch')}",
        sysconfig.get_config_var("SOABI"),
        hashlib.sha256(repr(flags + cuda_toolkit()).encode()).hexdigest()[:8],
    ]
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nf-spark" / "-".join(key)


def pip(*arguments: str | Path) -> None:
    command = [sys.executable, "-m", "pip", *arguments]
    done = subprocess.run(command, env=build_environment(), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise NFSparkError(
            f"{done.stdout[-5000:]}\nCould not install Horovod: pip {arguments[0]} failed, as shown above."
        )


def unpack(archive: Path, folder: Path) -> None:
    """Extract plain files and folders only. tarfile's own filters need Python 3.11.4, and Debian 12 has 3.11.2."""
    folder = folder.resolve()
    with tarfile.open(archive) as members:
        for member in members:
            path = (folder / member.name).resolve()
            if not (path.is_relative_to(folder) and (member.isfile() or member.isdir())):
                raise NFSparkError(
                    f"{archive.name} holds {member.name}, which is not a plain file or folder inside it."
                )
            (path if member.isdir() else path.parent).mkdir(parents=True, exist_ok=True)
            if content := members.extractfile(member):
                path.write_bytes(content.read())
                path.chmod(0o755 if member.mode & 0o100 else 0o644)


def mend(source: Path) -> None:
    for recipe in (source / "CMakeLists.txt", source / "horovod" / "torch" / "CMakeLists.txt"):
        recipe.write_text(re.sub(r"CMAKE_CXX_STANDARD \d+", "CMAKE_CXX_STANDARD 17", recipe.read_text()))
    context, check = source / "horovod/common/gloo/gloo_context.cc", "assert(global_context.IsEnabled());"
    context.write_text(context.read_text().replace(check, f"{check} gloo_iface_ = global_context.gloo_iface_;"))
    (source / f"{MENDED_HOROVOD.replace('.', '/')}.py").write_text(f"REVISION = {REVISION}\n")


def build_wheel(cache: Path) -> None:
    cache.mkdir(parents=True, exist_ok=True)
    # Not inside the cache: Horovod's CMake files read the build path as a regular expression, and "+cpu" breaks it.
    with temporary_folder() as work:
        pip("download", "--no-deps", "--no-build-isolation", "--no-binary=horovod", f"horovod=={VERSION}", "-d", work)
        unpack(next(work.glob("horovod-*.tar.gz")), work)
        source = work / f"horovod-{VERSION}"
        mend(source)
        pip("wheel", "--no-deps", "--no-build-isolation", source, "-w", work)
        wheel = next(work.glob("horovod-*.whl"))
        with zipfile.ZipFile(wheel) as built:
            if not any(name.startswith("horovod/torch/mpi_lib") for name in built.namelist()):
                raise NFSparkError(
                    f"Horovod was built without its PyTorch library. Set TMPDIR to a plainer path than {work}."
                )
        # Copy and then rename, so that an interrupted copy is never taken for a wheel.
        Path(shutil.copy(wheel, cache / f"partial-{os.getpid()}")).replace(cache / wheel.name)


def install() -> None:
    cache = cache_folder()
    pip("install", *TOOLS)
    if not any(cache.glob("*.whl")):
        if shutil.which(os.environ.get("CXX", "c++").split()[0]) is None:
            raise NFSparkError("Building Horovod needs a C++ compiler: `apt install g++` or `xcode-select --install`.")
        log.info("Building Horovod %s. It takes a few minutes, once; the wheel is kept in %s.", VERSION, cache)
        build_wheel(cache)
    pip("install", "--no-deps", "--force-reinstall", next(cache.glob("*.whl")))
