"""Versioned folders, written atomically, on a local disk or at a URI."""

from nf_spark.storage.files import part_name, write_text
from nf_spark.storage.manifests import MANIFEST, details_of, read_manifest, require_unchanged, write_manifest
from nf_spark.storage.places import PathLike, Place, home_expanded, is_uri, place_of
from nf_spark.storage.reading import locate
from nf_spark.storage.staging import staged_folder

__all__ = [
    "MANIFEST",
    "PathLike",
    "Place",
    "details_of",
    "home_expanded",
    "is_uri",
    "locate",
    "part_name",
    "place_of",
    "read_manifest",
    "require_unchanged",
    "staged_folder",
    "write_manifest",
    "write_text",
]
