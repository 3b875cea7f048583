"""A fit's checkpoints, in the folder OUT.checkpoint.

Each worker writes a file under a new name. Once all have, the first replaces the manifest, which names those files, and
only then deletes the ones before. So the manifest always names a whole checkpoint, on a disk or in an object store.
"""

import logging
import re
import secrets
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nf_spark.distributed.group import Group
from nf_spark.errors import NFSparkError
from nf_spark.settings.base import flattened
from nf_spark.settings.stored import ADDED, stored_inputs
from nf_spark.storage import MANIFEST, PathLike, Place, place_of, read_manifest
from nf_spark.storage.files import files_under, flush, remove_folder
from nf_spark.storage.manifests import any_manifest, put_manifest
from nf_spark.training.snapshot import NamedArrays, Snapshot
from nf_spark.training.snapshot_v1 import Version1

log = logging.getLogger(__name__)

_OURS = re.compile(rf"(item|category)-[0-9a-f]+-\d+\.npz|{re.escape(MANIFEST)}(\.partial-[0-9a-f]+)?")
_AFRESH = "Leave out --resume to start again."


@dataclass
class Checkpoints:
    """`fit` tells this fit's checkpoints from an earlier one's, and `inputs` are what a resumed fit must share.

    `stages` has, by stage, the `files` of its last checkpoint and what the trainer noted there. `predates` lists the
    settings that came after an adopted checkpoint and were left to the panel. Its fit goes on without them.
    """

    folder: Place
    inputs: dict[str, str]
    seconds: float
    fit: str = field(default_factory=lambda: secrets.token_hex(8))
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)
    predates: tuple[str, ...] = ()
    _began: float | None = None
    _saved: float | None = None

    @classmethod
    def beside(cls, out: PathLike, inputs: dict[str, Any], seconds: float, resume: bool) -> "Checkpoints":
        target = place_of(out)
        fresh = cls(folder := target.with_name(f"{target.name}.checkpoint"), dict(flattened(inputs)), seconds)
        found = files_under(folder)
        if any_manifest(folder).get("kind", "checkpoint") != "checkpoint" or (
            MANIFEST not in found and not all(map(_OURS.fullmatch, found))
        ):
            raise NFSparkError(
                f"Checkpoints go to {folder}, which holds other files. Move it, or choose another --out."
            )
        if MANIFEST not in found:
            if resume:
                log.info("There is no checkpoint in %s, so the fit starts from the beginning", folder)
        elif resume:
            return fresh._adopting()
        else:
            log.warning(
                "%s holds an unfinished fit, which this one will replace. --resume would go on with it.", folder
            )
        return fresh

    def _adopting(self) -> "Checkpoints":
        if not {"fit", "inputs", "stages"} <= any_manifest(self.folder).keys():
            raise NFSparkError(f"The checkpoint in {self.folder} is damaged: its manifest cannot be read. {_AFRESH}")
        manifest = read_manifest(self.folder, "checkpoint")
        later = (key for key in ADDED if key not in manifest["inputs"])
        predates = tuple(key for key in later if self.inputs.get(key) in ("auto", "all"))
        inputs = {key: value for key, value in self.inputs.items() if key not in predates}
        for key, value in inputs.items():
            # A setting that the checkpoint does not name came with a later release.
            if (before := ({"terms": "[]"} | stored_inputs(manifest["inputs"])).get(key, value)) != value:
                raise NFSparkError(
                    f"The checkpoint in {self.folder} is of another fit: its {key} is {before}, not {value}. {_AFRESH}"
                )
        return replace(self, inputs=inputs, fit=manifest["fit"], stages=manifest["stages"], predates=predates)

    def latest(self) -> "Checkpoints":
        """With what the workers have saved since."""
        manifest = any_manifest(self.folder)
        return replace(self, stages=manifest["stages"]) if manifest.get("fit") == self.fit else self

    def due(self, group: Group) -> bool:
        """After the first pass, and then at intervals that double up to `seconds`, so a stop loses at most half.

        It goes by the first worker's clock, so that all agree.
        """
        now = time.monotonic()
        self._began = self._began or now
        waited = self._saved is None or now - self._saved >= min(self.seconds, max(self._saved - self._began, 1))
        late = group.rank == 0 and waited
        return bool(group.sum_array(np.array([float(late)]))[0])

    def save(self, stage: str, snapshot: Snapshot, notes: dict[str, Any], group: Group) -> None:
        tag = group.sum_array(np.array([secrets.randbits(40)]))[0]
        names = [f"{stage}-{tag:x}-{rank}.npz" for rank in range(group.size)]
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with (path := self.folder / names[group.rank]).open("wb") as file:
                snapshot.write(file, with_shared=group.rank == 0)
            flush(path)
        except OSError:
            path.unlink(missing_ok=True)
            raise
        group.sum_array(np.zeros(1))
        self.stages, self._saved = self.stages | {stage: {**notes, "files": names}}, time.monotonic()
        if group.rank == 0:
            kept = [name for saved in self.stages.values() for name in saved["files"]]
            entries = {"fit": self.fit, "inputs": self.inputs, "stages": self.stages, "contents": kept}
            put_manifest(self.folder, "checkpoint", entries)
            self._remove_all_but([MANIFEST, *kept])

    def restore(self, stage: str, snapshot: Snapshot, group: Group) -> None:
        """Other workers than those that saved it keep their own order of blocks."""
        names, open_file = self.stages[stage]["files"], partial(self._open, self.stages[stage], snapshot)
        with open_file(names[0]) as arrays:
            snapshot.read_shared(arrays)
        if len(names) == group.size:
            with open_file(names[group.rank]) as arrays:
                snapshot.read_order(arrays)
        missing = sum(len(block.ids) for block in snapshot.trainer.blocks)
        for name in (*names[group.rank :], *names[: group.rank]):
            if missing:
                with open_file(name) as arrays:
                    missing -= snapshot.read_households(arrays)
        if missing:
            raise NFSparkError(f"The checkpoint in {self.folder} lacks {missing:,} of the households. {_AFRESH}")

    @contextmanager
    def _open(self, notes: dict[str, Any], snapshot: Snapshot, name: str) -> Iterator[NamedArrays]:
        """The notes of a stage that was saved in version 1 name the kernels in whose layout it is."""
        try:
            with (self.folder / name).open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                yield Version1(arrays, notes["kernels"], snapshot.trainer.stage) if "kernels" in notes else arrays
        except (OSError, EOFError, ValueError, KeyError, IndexError, RuntimeError, zipfile.BadZipFile) as error:
            raise NFSparkError(
                f"The checkpoint {self.folder / name} is missing or damaged: {error}. {_AFRESH}"
            ) from None

    def _remove_all_but(self, kept: list[str]) -> None:
        for name in files_under(self.folder).keys() - kept:
            if _OURS.fullmatch(name):
                (self.folder / name).unlink(missing_ok=True)

    def remove(self) -> None:
        """The manifest goes first, so that it never names a file that is gone."""
        if self.folder.exists():
            (self.folder / MANIFEST).unlink(missing_ok=True)
            self._remove_all_but([])
            with suppress(OSError):
                if not files_under(self.folder):
                    self.folder.rmdir() if isinstance(self.folder, Path) else remove_folder(self.folder)
