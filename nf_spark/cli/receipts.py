"""A cache key for a command's output: a hash of its inputs, kept in the manifest, that says when it is up to date."""

import glob
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nf_spark
from nf_spark.errors import NFSparkError
from nf_spark.settings.schema import DECISION_FILES, SOURCES, Settings
from nf_spark.storage import details_of, locate
from nf_spark.storage.files import files_under
from nf_spark.storage.manifests import any_manifest, put_manifest
from nf_spark.storage.places import outside_package
from nf_spark.tracking.runs import tracking_uri

_INPUTS = ("panel", "model", "truth", "tables", "changes", "receipts", "households", "items", "forecast", "plan")
_WITHOUT_EFFECT = ("out", "conf", "overrides", "force", "resume")
_READ_BY_PREPARE = {*SOURCES, "files", "panel"}
_BEFORE_DECISIONS = ("prepare", "train", "search", "evaluate", "placebo")


class _Unknown(Exception):
    """An input cannot be listed, so nothing shows that it is unchanged."""


@dataclass(frozen=True)
class Receipt:
    out: str
    inputs: str

    @classmethod
    def of(cls, command: str, given: Mapping[str, Any], settings: Settings) -> "Receipt | None":
        arguments = {name: value for name, value in given.items() if name not in _WITHOUT_EFFECT}
        paths = [path for name in _INPUTS for path in _as_list(given.get(name)) if isinstance(path, str)]
        if command in ("demo", "run", "prepare") and not given.get("tables"):
            sources = {label: source for label in SOURCES if (source := getattr(settings, label))}
            tables = [(label, one) for label, source in sources.items() for one in source.locations]
            if any(one.table for _, one in tables):
                # Nothing shows whether a table of Spark's catalogue has changed.
                return None
            paths += [outside_package(one.path, label) for label, one in tables if one.path]
        if command not in _BEFORE_DECISIONS:
            paths += filter(None, (getattr(getattr(settings, name), key) for name, key in DECISION_FILES.items()))
            # Decisions flag the categories that fail the tests in this folder.
            if given.get("panel") and (tests := locate(given["panel"]).with_name("placebo")).exists():
                paths.append(str(tests))
        deciding = settings.model_dump(mode="json", include=_READ_BY_PREPARE if command == "prepare" else None)
        deciding |= {"spark": None, "store": tracking_uri() if deciding.get("tracking", {}).get("enabled") else None}
        try:
            facts = [command, arguments, deciding, list(map(_stamp, paths)), _source_code()]
        except (_Unknown, NFSparkError, OSError):
            return None
        return cls(given["out"], _digest(facts))

    def _entry(self, manifest: dict[str, Any]) -> str:
        """With the output's own sizes, so that a file that is missing or truncated is made again."""
        found = files_under(locate(self.out))
        return _digest([self.inputs, [name in found and found[name].size for name in manifest.get("contents", [])]])

    def is_filed(self) -> bool:
        manifest = any_manifest(locate(self.out))
        return "receipt" in manifest and manifest["receipt"] == self._entry(manifest)

    def file(self) -> None:
        """A run that had to leave out a step is not finished."""
        manifest = any_manifest(folder := locate(self.out))
        if manifest and not manifest.get("skipped"):
            put_manifest(folder, manifest["kind"], manifest | {"receipt": self._entry(manifest)})


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _digest(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _stamp(path: str) -> Any:
    """A panel or a model is known by its manifest. Other files are known by their sizes and times of change."""
    found = files_under(place := locate(path))
    manifest = any_manifest(place) if "." not in found else {}
    if manifest.get("kind") in ("panel", "model"):
        return details_of(manifest), [name in found and found[name].size for name in manifest["contents"]]
    if not found and isinstance(place, Path):
        found = {name: _stamp(name) for name in sorted(glob.glob(os.fspath(place)))}  # noqa: PTH207
    if not found:
        raise _Unknown
    return found


def _source_code() -> str:
    """Another release may correct a result."""
    files = sorted(path for path in Path(nf_spark.__file__).parent.rglob("*") if "__pycache__" not in path.parts)
    if not (code := b"".join(path.read_bytes() for path in files if path.is_file())):
        raise _Unknown
    return hashlib.sha256(code).hexdigest()
