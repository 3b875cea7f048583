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
FORMAT_VERSIONS = {
    "panel": 1,
    "tables": 1,
    "model": 1,
    "predictions": 1,
    "evaluation": 1,
    "placebo": 1,
    "search": 1,
    "run": 1,
    "simulation": 1,
    "elasticities": 1,
    "whatif": 1,
    "target": 1,
}


def local_path(path: PathLike) -> Path:
    """The absolute form of a path that the driver and every worker can open."""
    text = os.fspath(path).removeprefix("file://")
    if "://" in text:
        scheme = text.partition("://")[0]
        raise NFSparkError(f"Panels, models and results cannot be kept on {scheme}://. Use a local or mounted folder.")
    return Path(os.path.realpath(home_expanded(text)))


def home_expanded(text: str) -> Path:
    """Only ~/ means the home folder: ~lines.csv is a file's name."""
    return Path(text).expanduser() if text == "~" or text.startswith("~/") else Path(text)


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


def require_unchanged(folder: Path, manifest: dict[str, Any]) -> None:
    """Panels and models are read part by part, so they must notice when their folder has been replaced."""
    if read_manifest(folder, manifest["kind"]) != manifest:
        raise NFSparkError(f"The {manifest['kind']} in {folder} was replaced after it was opened. Open it again.")


def _files(folder: Path) -> Iterator[str]:
    return (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_symlink() or path.is_file())


def write_manifest(folder: Path, kind: str, **details: Any) -> None:
    """Mark a finished folder as ours. `contents` tells our files from any that users add later."""
    contents = sorted(_files(folder))
    manifest = {"kind": kind, "version": FORMAT_VERSIONS[kind], **details, "contents": contents}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2, default=str) + "\n", encoding="utf-8")


def write_text(path: Path, text: str) -> None:
    """Replace one file, whole or not at all."""
    staging = path.with_name(f"{path.name}.partial-{uuid.uuid4().hex[:8]}")
    staging.write_text(text, encoding="utf-8", newline="")
    staging.replace(path)


@contextmanager
def staged_folder(out: PathLike, kind: str) -> Iterator[Path]:
    """Yield an empty folder that takes the place of `out` if the block succeeds, and vanishes if it fails."""
    target = local_path(out)
    try:
        _check_replaceable(target, kind)
        staging = target.with_name(f"{target.name}.partial-{uuid.uuid4().hex[:8]}")
        staging.mkdir(parents=True)
    except OSError as error:
        raise NFSparkError(f"Cannot write {target}: {error.strerror}. Choose another --out.") from None
    try:
        yield staging
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        raise
    try:
        # Hours may have passed, and something else may have taken the place.
        _check_replaceable(target, kind)
        earlier = _swap(staging, target)
    except (OSError, NFSparkError) as error:
        raise NFSparkError(
            f"The finished {kind} is in {staging}, and could not be moved to {target}. {error}"
        ) from None
    if earlier is not None:
        _discard(earlier, successor=target)


def _check_replaceable(target: Path, kind: str) -> None:
    if Path.cwd().is_relative_to(target) or os.path.ismount(target):
        raise NFSparkError(
            f"{target} is a mount point or holds the working directory, so it cannot be replaced. "
            f"Use a folder inside it, such as --out {target / kind}."
        )
    if os.path.lexists(target) and (not target.is_dir() or any(target.iterdir())):
        try:
            read_manifest(target, kind)
        except NFSparkError as error:
            raise NFSparkError(f"Refusing to overwrite {target}. Choose another --out. {error}") from None


def _swap(staging: Path, target: Path) -> Path | None:
    """Put `staging` in the place of `target`, and return where that has gone, if it existed."""
    earlier = target.with_name(f"{target.name}.earlier-{uuid.uuid4().hex[:8]}") if target.exists() else None
    try:
        if earlier is not None:
            target.rename(earlier)
        staging.rename(target)
    except BaseException:
        if earlier is not None and not target.exists():
            earlier.rename(target)
        raise
    return earlier


def _discard(earlier: Path, successor: Path) -> None:
    """Delete what we wrote in a replaced folder, and hand the files that users added to its successor."""
    manifest = earlier / MANIFEST
    ours = {MANIFEST, *json.loads(manifest.read_text(encoding="utf-8"))["contents"]} if manifest.exists() else set()
    for name in set(_files(earlier)) - ours:
        place = successor / name
        place.parent.mkdir(parents=True, exist_ok=True)
        (earlier / name).rename(place.with_name(f"{place.name}.{uuid.uuid4().hex[:8]}") if place.exists() else place)
    shutil.rmtree(earlier)
