"""The manifest: a folder's kind, its format version, and the files that nf-spark wrote in it."""

import json
from typing import Any

from nf_spark.errors import NFSparkError
from nf_spark.storage.files import files_under, write_text
from nf_spark.storage.places import Place

# The underscore makes Parquet readers skip the file.
MANIFEST = "_nf-spark.json"
FORMAT_VERSIONS = {
    "panel": 2,
    "tables": 2,
    "model": 2,
    "checkpoint": 2,
    "predictions": 1,
    "evaluation": 1,
    "placebo": 1,
    "search": 1,
    "run": 1,
    "simulation": 1,
    "elasticities": 1,
    "whatif": 1,
    "target": 1,
    "forecast": 1,
    "optimise": 1,
    "promotions": 1,
    "coupons": 1,
    "delist": 1,
}


def any_manifest(folder: Place) -> dict[str, Any]:
    """Of whatever kind or version. It is empty if the folder has none that can be read."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        return dict(manifest, kind=manifest["kind"], version=int(manifest["version"]))
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def read_manifest(folder: Place, kind: str) -> dict[str, Any]:
    """Read a folder's manifest, having checked that it is of this kind and of a version that we know."""
    if not (manifest := any_manifest(folder)):
        if not folder.exists():
            raise NFSparkError(f"There is no {kind} at {folder}: the folder does not exist.")
        raise NFSparkError(f"{folder} is not an nf-spark {kind} folder: it has no readable {MANIFEST}.")
    if manifest["kind"] != kind:
        hint = f" Try {folder / kind}." if (folder / kind / MANIFEST).exists() else ""
        raise NFSparkError(f"{folder} is an nf-spark {manifest['kind']} folder, not a {kind} folder.{hint}")
    if manifest["version"] > FORMAT_VERSIONS[kind]:
        raise NFSparkError(
            f"{folder} is in {kind} format {manifest['version']}, and this release reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade nf-spark."
        )
    return manifest


def details_of(manifest: dict[str, Any]) -> dict[str, Any]:
    """The `details` that were given to `write_manifest`."""
    return {key: value for key, value in manifest.items() if key not in ("kind", "version", "contents", "receipt")}


def require_unchanged(folder: Place, manifest: dict[str, Any]) -> None:
    """Panels and models are read lazily, so they must notice when their folder has been replaced."""
    if details_of(read_manifest(folder, manifest["kind"])) != details_of(manifest):
        raise NFSparkError(f"The {manifest['kind']} in {folder} was replaced after it was opened. Open it again.")


def write_manifest(folder: Place, kind: str, **details: Any) -> None:
    """Mark a finished folder as ours. `contents` tells our files from any that users add later."""
    put_manifest(folder, kind, {**details, "contents": list(files_under(folder))})


def put_manifest(folder: Place, kind: str, entries: dict[str, Any]) -> None:
    manifest = {"kind": kind, "version": FORMAT_VERSIONS[kind], **entries}
    write_text(folder / MANIFEST, json.dumps(manifest, indent=2, default=str) + "\n")
