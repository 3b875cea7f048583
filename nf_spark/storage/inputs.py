"""Keeping a step from overwriting its own inputs."""

import fnmatch
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import PurePosixPath

from nf_spark.errors import NFSparkError
from nf_spark.storage.manifests import any_manifest
from nf_spark.storage.places import PathLike, Place, place_of

_inputs: ContextVar[tuple[Place, ...]] = ContextVar("inputs", default=())


@contextmanager
def protected(inputs: Iterable[PathLike]) -> Iterator[None]:
    """Within the block, no folder that this thread publishes may replace these files, folders or globs."""
    places = list(_inputs.get())
    for path in inputs:
        # Only Spark can open some, and the step itself reports any that are wrong.
        with suppress(NFSparkError, ValueError):
            places.append(place_of(path))
    token = _inputs.set(tuple(places))
    try:
        yield
    finally:
        _inputs.reset(token)


def require_inputs_spared(target: Place, staging: Place | None = None) -> None:
    """Publishing deletes what the old manifest lists, and takes the names that the new one does.

    An input that is the target itself is updated in place, as was asked.
    """
    depth = len(target.parts)
    inside = [one for one in _inputs.get() if type(one) is type(target) and one.parts[:depth] == target.parts]
    for place in (one for one in inside if one != target):
        name = "/".join(place.parts[depth:])
        listed = (one for folder in (target, staging) if folder for one in any_manifest(folder).get("contents", []))
        ours = {str(part) for one in listed for part in (one, *PurePosixPath(one).parents[:-1])}
        if name in ours or (not place.exists() and fnmatch.filter(ours, name)):
            raise NFSparkError(
                f"The input {place} lies inside {target} under the name of an output, and would be overwritten. Copy "
                "it elsewhere, or choose another --out."
            )
