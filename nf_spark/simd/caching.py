"""Invalidating Numba's cache, which notices a change in a kernel's own file but not in those that it imports."""

import re
import sys
import zlib
from functools import cache
from typing import Any

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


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
