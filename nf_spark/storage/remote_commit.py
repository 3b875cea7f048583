"""Replacing a folder atomically behind a URI, where only single files can be replaced atomically.

The target's manifest first becomes a pointer to the finished staging folder, and readers follow it. The files are then
copied over, and the real manifest comes last. So whenever the process dies, readers see the old folder or the new one.
"""

import uuid
from dataclasses import replace
from pathlib import PurePosixPath

from nf_spark.storage.files import copy_file, files_under, move_file, remove_folder
from nf_spark.storage.manifests import MANIFEST, any_manifest, put_manifest
from nf_spark.storage.places import Remote


def _moving(folder: Remote) -> tuple[Remote, Remote] | None:
    """The staging folder and the target of the unfinished move that this folder is part of."""
    if (pointer := any_manifest(folder).get("moving")) is None:
        return None
    target = replace(folder, key=PurePosixPath(pointer["to"]))
    staging = target.with_name(f"{target.name}.partial-{pointer['from']}")
    return (staging, target) if folder.key.is_relative_to(target.key) and staging.parent == target.parent else None


def followed(folder: Remote) -> Remote:
    """Its place in the staging folder while a move is unfinished, and otherwise itself."""
    move = _moving(folder)
    return move[0] / str(folder.key.relative_to(move[1].key)) if move else folder


def commit(staging: Remote, target: Remote) -> None:
    ours = [MANIFEST, *any_manifest(target).get("contents", [])]
    for name in (files_under(target).keys() - ours) & files_under(staging).keys():
        move_file(target / name, target / f"{name}.{uuid.uuid4().hex[:8]}")
    _point(staging, target, ".", ours)
    settle(target)


def _point(staging: Remote, target: Remote, part: str, earlier: list[str]) -> None:
    pointer = {"to": str(target.key), "from": staging.name.rpartition("-")[2]}
    put_manifest(target / part, any_manifest(staging / part)["kind"], {"moving": pointer, "contents": earlier})


def settle(folder: Remote) -> None:
    """Finish the move that this folder is part of, if there is one."""
    if (move := _moving(folder)) is None:
        return
    staging, target = move
    names = list(files_under(staging))
    # The parts of a run are opened by their own manifests.
    inner = [name for name in names if name.endswith(f"/{MANIFEST}")]
    for name in inner:
        _point(staging, target, name.removesuffix(MANIFEST), [])
    for name in set(any_manifest(target)["contents"]) - set(names):
        if ".." not in PurePosixPath(name).parts and not name.startswith("/"):
            (target / name).unlink(missing_ok=True)
    for name in (name for name in names if name not in (*inner, MANIFEST)):
        copy_file(staging / name, target / name)
    for name in (*inner, MANIFEST):
        (target / name).write_bytes((staging / name).read_bytes())
    remove_folder(staging)
