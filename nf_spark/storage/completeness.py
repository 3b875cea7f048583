"""Checking that a staged folder is complete, before it may replace an earlier output.

The check reads only Parquet footers, safetensors headers, JSON files and the last byte of other text files.
"""

import json
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from nf_spark.errors import NFSparkError
from nf_spark.storage.files import files_under, part_name
from nf_spark.storage.manifests import MANIFEST, read_manifest
from nf_spark.storage.places import Place, Remote

Manifest = dict[str, Any]

# An object store answers each request slowly, but many at once.
_THREADS = 16
_CATALOGUE = ("items.parquet", "categories.parquet")
_MARKET = ("prices.parquet", "availability.parquet")


def _panel(manifest: Manifest) -> Iterable[str]:
    yield from (*_CATALOGUE, *_MARKET, "days.parquet")
    yield from (f"{name}.parquet" for name in manifest.get("optional_tables", ()))
    for shard in manifest["shards"]:
        yield f"households/{part_name(shard['shard'])}"
        if any(count for name, count in shard.items() if name.endswith("_trips")):
            yield f"trips/{part_name(shard['shard'])}"


def _tables(manifest: Manifest) -> Iterable[str]:
    yield from (*_CATALOGUE, *_MARKET)
    yield from (f"{name}.parquet" for name in manifest.get("optional_tables", ()))
    parts = {name.partition("/")[2] for name in manifest["contents"] if "/" in name} or {part_name(0)}
    yield from (f"{table}.parquet/{part}" for table in ("trips", "choices", "households") for part in sorted(parts))


def _model(manifest: Manifest) -> Iterable[str]:
    yield from ("design.json", "shared.safetensors", *_CATALOGUE)
    yield from (f"households/{part_name(shard)}" for shard in manifest["shards"])


def _always(*names: str) -> Callable[[Manifest], Iterable[str]]:
    return lambda _: names


# By kind, the files that a folder must hold, given its manifest. A kind without an entry cannot be staged.
REQUIRED_FILES: dict[str, Callable[[Manifest], Iterable[str]]] = {
    "panel": _panel,
    "tables": _tables,
    "model": _model,
    # Its parts are checked against the manifest's `rows`.
    "predictions": _always(),
    "evaluation": _always("fit.csv", "counterfactuals.csv"),
    "placebo": _always("placebo.csv"),
    # It starts empty, and grows in place.
    "search": _always(),
    "run": _always(*(f"{part}/{MANIFEST}" for part in ("panel", "model", "evaluation"))),
    "simulation": _always("conf.yaml", "lines.csv", "products.csv", "households.csv", "prices.csv"),
    "elasticities": _always("own.parquet", "cross.parquet", "categories.parquet", "summary.csv"),
    "whatif": _always("total.parquet", "categories.parquet", "items.parquet", "households.parquet"),
    "target": _always("send_to.parquet", "send_to.csv", "predicted_gains.csv"),
    "forecast": _always("items.parquet", "items.csv", "categories.csv", "weeks.csv"),
    "optimise": _always("plan.csv", "items.parquet", "total.csv"),
    "promotions": _always("events.parquet", "events.csv"),
    "coupons": _always("offers.parquet", "send.csv", "control.csv", "total.csv"),
    "delist": _always("items.parquet", "items.csv", "curve.csv"),
}


def require_complete(folder: Place, kind: str) -> None:
    """Raise unless the folder, and each output inside it, has all its files and none of them is truncated."""
    found = files_under(folder)
    if MANIFEST not in found:
        raise NFSparkError(f"{MANIFEST} is missing")
    with ThreadPoolExecutor(_THREADS) as pool:
        rows = dict(zip(found, pool.map(partial(_checked_rows, folder), found), strict=True))
    for prefix in (name.removesuffix(MANIFEST) for name in found if PurePosixPath(name).name == MANIFEST):
        part = folder / prefix
        manifest = read_manifest(part, json.loads((part / MANIFEST).read_bytes())["kind"] if prefix else kind)
        for name in (*REQUIRED_FILES[manifest["kind"]](manifest), *manifest["contents"]):
            if prefix + name not in found:
                raise NFSparkError(f"{prefix}{name} is missing")
        total = sum(rows[prefix + name] for name in manifest["contents"])
        if manifest.get("rows", total) != total:
            raise NFSparkError(f"{prefix or 'it'} holds {total:,} of its {manifest['rows']:,} rows")


def _checked_rows(folder: Place, name: str) -> int:
    """The rows of a Parquet file, and 0 for any other."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    path = folder / name
    try:
        with path.open_unbuffered() if isinstance(path, Remote) else path.open("rb") as file:
            if path.suffix == ".parquet":
                return int(pq.read_metadata(file).num_rows)
            if path.suffix == ".json":
                json.loads(file.read())
            elif path.suffix == ".safetensors":
                _check_tensors(file)
            elif path.suffix in (".csv", ".jsonl", ".yaml"):
                _check_last_line(file)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise NFSparkError(f"{name} is truncated or damaged ({error})") from None
    return 0


def _check_tensors(file: IO[bytes]) -> None:
    """A safetensors file is the length of its header, that header as JSON, and the data that the header locates."""
    length, size = int.from_bytes(file.read(8), "little"), file.seek(0, os.SEEK_END)
    file.seek(min(8, size))
    header = json.loads(file.read(min(length, size)))
    ends = (entry["data_offsets"][1] for name, entry in header.items() if name != "__metadata__")
    if size != (expected := 8 + length + max(ends, default=0)):
        raise ValueError(f"it has {size:,} of {expected:,} bytes")


def _check_last_line(file: IO[bytes]) -> None:
    file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
    if file.read(1) != b"\n":
        raise ValueError("its last line has no end")
