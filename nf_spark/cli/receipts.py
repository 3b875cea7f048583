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
from nf_spark.settings.outputs import input_paths, reads_decision_files, reads_logs
from nf_spark.settings.schema import SOURCES, Settings
from nf_spark.storage import details_of, locate
from nf_spark.storage.files import files_under
from nf_spark.storage.manifests import any_manifest, put_manifest
from nf_spark.tracking.runs import tracking_uri

_WITHOUT_EFFECT = ("out", "conf", "overrides", "force", "resume")
_READ_BY_PREPARE = {*SOURCES, "files", "panel"}


class _Unknown(Exception):
    """An input cannot be listed, so nothing shows that it is unchanged."""


@dataclass(frozen=True)
class Receipt:
    out: str
    inputs: str

    @classmethod
    def of(cls, command: str, given: Mapping[str, Any], settings: Settings) -> "Receipt | None":
        arguments = {name: value for name, value in given.items() if name not in _WITHOUT_EFFECT}
        paths, sources = (
            input_paths(command, given, settings),
            filter(None, (getattr(settings, one) for one in SOURCES)),
        )
        if reads_logs(command, given) and any(one.table for source in sources for one in source.locations):
            # Nothing shows whether a table of Spark's catalogue has changed.
            return None
        # Decisions flag the categories that fail the tests in this folder.
        tests = locate(given["panel"]).with_name("placebo") if given.get("panel") else None
        if reads_decision_files(command) and tests and tests.exists():
            paths.append(os.fspath(tests))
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


def _digest(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _stamp(path: str) -> Any:
    """A panel or a model is known by its manifest. Other files are known by where they are, and when they changed."""
    found = files_under(place := locate(path))
    manifest = any_manifest(place) if "." not in found else {}
    if manifest.get("kind") in ("panel", "model"):
        return details_of(manifest), [name in found and found[name].size for name in manifest["contents"]]
    if not isinstance(place, Path):
        stamps: Any = found
    else:
        matches = [place] if found else map(Path, sorted(glob.glob(os.fspath(place))))  # noqa: PTH207
        stamps = [[str(match), _followed(match, frozenset())] for match in matches]
    if not stamps:
        raise _Unknown
    return stamps


def _followed(path: Path, above: frozenset[Path]) -> Any:
    """Readers follow links, so the stamp does. `above` are the folders that led here, to which a link may lead back."""
    real = Path(os.path.realpath(path))
    if real.is_dir() and real not in above:
        return [[child.name, _followed(child, above | {real})] for child in sorted(real.iterdir())]
    stat = real.stat() if real.is_file() else None
    return [str(real), stat and [stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]]


def _source_code() -> str:
    """Another release may correct a result."""
    files = sorted(path for path in Path(nf_spark.__file__).parent.rglob("*") if "__pycache__" not in path.parts)
    if not (code := b"".join(path.read_bytes() for path in files if path.is_file())):
        raise _Unknown
    return hashlib.sha256(code).hexdigest()
