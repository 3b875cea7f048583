"""Numba's cache: finding it a place, and invalidating it. It notices no change in the files that a kernel imports."""

import re
import sys
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from nf_spark.settings.process import private_folder

_CONFIG: Any = numba.config
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def cached_jit(function: Any, **options: Any) -> Any:
    """Numba caches beside the source or in the home folder. A container may allow neither."""
    function, usual = named_by_source(function), _CONFIG.CACHE_DIR
    for folder in (lambda: usual, lambda: private_folder("kernels")):
        with suppress(OSError, RuntimeError):
            try:
                _CONFIG.CACHE_DIR = folder()
                kernel = numba.njit(cache=True, **options)(function)
            finally:
                _CONFIG.CACHE_DIR = usual
            # For a zipped package, Numba would find out only when it saves.
            _require_writable(kernel.stats.cache_path)
            return kernel
    return numba.njit(**options)(function)


@cache
def _require_writable(folder: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def named_by_source(function: Any) -> Any:
    """Append a source hash to the function's name, which keys the cache."""
    function.__qualname__ += f"_{source_hash(function.__module__):x}"
    return function


@cache
def source_hash(module: str) -> int:
    """Of the module, and of all that it imports from its own top-level package, directly or not."""
    sources: dict[str, str] = {}
    package, waiting = module.partition(".")[0], [module]
    while waiting:
        if (name := waiting.pop()) not in sources and name in sys.modules and name.partition(".")[0] == package:
            sources[name], imported = _read(name)
            waiting += imported
    return zlib.crc32("".join(sources[name] for name in sorted(sources)).encode())


@cache
def _read(module: str) -> tuple[str, list[str]]:
    """Its source, also from a zip file, and the names of whatever it imports that may be a module."""
    loader: Any = sys.modules[module].__loader__
    source = (loader.get_source(module) if hasattr(loader, "get_source") else None) or ""
    found = [(parent, re.findall(r"\w+", names)) for parent, names in _IMPORT.findall(source)]
    return source, [name for parent, names in found for name in (parent, *(f"{parent}.{one}" for one in names))]
