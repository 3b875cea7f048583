"""Output folders: each carries a versioned manifest, and appears whole or not at all."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nf_spark.errors import NFSparkError

PathLike = str | os.PathLike[str]

# The underscore makes Parquet readers skip the file.
MANIFEST = "_nf-spark.json"
FORMAT_VERSIONS = {"panel": 1, "tables": 1, "model": 1, "predictions": 1, "evaluation": 1, "run": 1, "simulation": 1}


def local_path(path: PathLike) -> Path:
    """The absolute form of a path that the driver and every worker can open."""
    text = os.fspath(path).removeprefix("file://")
    if "://" in text:
        scheme = text.partition("://")[0]
        raise NFSparkError(f"Panels, models and results cannot be kept on {scheme}://. Use a local or mounted folder.")
    return Path(text).expanduser().resolve()


def part_name(shard: int) -> str:
    return f"part-{shard:05d}.parquet"


def read_manifest(folder: Path, kind: str) -> dict[str, Any]:
    """Read a folder's manifest, having checked that it is of this kind and of a version that we know."""
    if not folder.exists():
        raise NFSparkError(f"There is no {kind} at {folder}: the folder does not exist.")
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        found, version = manifest["kind"], int(manifest["version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise NFSparkError(f"{folder} is not an nf-spark {kind} folder: it has no readable {MANIFEST}.") from None
    if found != kind:
        hint = f" Try {folder / kind}." if (folder / kind / MANIFEST).exists() else ""
        raise NFSparkError(f"{folder} is an nf-spark {found} folder, not a {kind} folder.{hint}")
    if version > FORMAT_VERSIONS[kind]:
        raise NFSparkError(
            f"{folder} is in {kind} format {version}, and this release reads up to {FORMAT_VERSIONS[kind]}. "
            "Upgrade nf-spark."
        )
    return manifest


def write_manifest(folder: Path, kind: str, **details: Any) -> None:
    """Mark a finished folder as ours. `contents` tells our files from any that users add later."""
    contents = sorted(entry.name for entry in folder.iterdir())
    manifest = {"kind": kind, "version": FORMAT_VERSIONS[kind], **details, "contents": contents}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2, default=str) + "\n", encoding="utf-8")


@contextmanager
def staged_folder(out: PathLike, kind: str) -> Iterator[Path]:
    """Yield an empty folder that takes the place of `out` if the block succeeds, and vanishes if it fails."""
    target = local_path(out)
    _check_replaceable(target, kind)
    staging = target.with_name(f"{target.name}.partial-{uuid.uuid4().hex[:8]}")
    try:
        staging.mkdir(parents=True)
    except OSError as error:
        raise NFSparkError(f"Cannot write to {target.parent}: {error.strerror}. Choose another --out.") from None
    try:
        yield staging
        _publish(staging, target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _check_replaceable(target: Path, kind: str) -> None:
    if Path.cwd().is_relative_to(target):
        raise NFSparkError(f"{target} holds the working directory, so it cannot be replaced. Choose another --out.")
    if target.is_file() or (target.is_dir() and any(target.iterdir())):
        try:
            read_manifest(target, kind)
        except NFSparkError as error:
            raise NFSparkError(f"Refusing to overwrite {target}. Choose another --out. {error}") from None


def _publish(staging: Path, target: Path) -> None:
    if not target.exists():
        staging.rename(target)
        return
    earlier = staging.with_name(staging.name.replace(".partial-", ".earlier-"))
    target.rename(earlier)
    staging.rename(target)
    _discard(earlier, successor=target)


def _discard(earlier: Path, successor: Path) -> None:
    """Delete what we wrote in a replaced folder, and hand the files that users added to its successor."""
    manifest = earlier / MANIFEST
    ours = {MANIFEST, *json.loads(manifest.read_text(encoding="utf-8"))["contents"]} if manifest.exists() else set()
    for entry in list(earlier.iterdir()):
        if entry.name not in ours:
            place = successor / entry.name
            successor.mkdir(exist_ok=True)
            entry.rename(place.with_name(f"{place.name}.{uuid.uuid4().hex[:8]}") if place.exists() else place)
        elif (entry / MANIFEST).is_file():
            _discard(entry, successor / entry.name)
    shutil.rmtree(earlier)
