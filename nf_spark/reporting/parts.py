"""Finding the parts of a run by their manifests, and reading their tables."""

import json
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from nf_spark.errors import NFSparkError
from nf_spark.panel.read import Panel
from nf_spark.storage import MANIFEST, Place, locate, read_manifest
from nf_spark.storage.files import folders_in
from nf_spark.storage.parquet import read_parquet
from nf_spark.tables.csv_files import read_csv

_PLANS = ("forecast", "optimise", "promotions", "coupons", "delist")
_KINDS = ("panel", "model", "evaluation", "placebo", "elasticities", "target", *_PLANS)
# What reading a missing or damaged file raises.
UNREADABLE = (NFSparkError, OSError, ValueError)


@dataclass(eq=False)
class Part:
    """`name` is the folder's path within the run. `notes` is the run's list of what was left out."""

    path: Place
    name: str
    manifest: dict[str, Any]
    notes: list[str]
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def fingerprint(self) -> str | None:
        panel = self.manifest.get("panel", self.manifest)
        found: str | None = panel.get("fingerprint") if isinstance(panel, dict) else panel
        return found

    @cached_property
    def preset(self) -> str | None:
        """A model's preset, or None if its design cannot be read."""
        try:
            return str(json.loads((self.path / "design.json").read_bytes())["settings"]["preset"])
        except (*UNREADABLE, KeyError):
            return None

    def table(self, file: str) -> pd.DataFrame:
        """Empty if the release that wrote the part had no such table, or if the file cannot be read."""
        if file not in self._tables:
            path, self._tables[file] = self.path / file, pd.DataFrame()
            try:
                self._tables[file] = read_csv(path) if path.suffix == ".csv" else read_parquet(path).to_pandas()
            except UNREADABLE:
                if path.exists() or file in self.manifest.get("contents", ()):
                    self.notes.append(f"{self.name}/{file} is left out: it is missing or damaged.")
        return self._tables[file]


class Parts:
    """What a folder holds for one panel. Where there are several of a kind, the usual name comes first."""

    def __init__(self, folder: Place, skipped: Mapping[str, str] | None = None) -> None:
        self.notes: list[str] = []
        self.skipped = _skipped(folder) if skipped is None else skipped
        found = sorted(self._discover(folder), key=lambda part: part.name != part.manifest["kind"])
        if not found:
            raise NFSparkError(
                f"There is nothing to report in {folder}. Give the folder that `nf-spark run` wrote, "
                "or one that holds a panel, models and their results."
            )
        votes = Counter(part.fingerprint for part in found)
        panels = [part for part in found if part.manifest["kind"] == "panel"]
        leader = max(panels or found, key=lambda part: (part.name == "panel", votes[part.fingerprint]))
        self.all = [part for part in found if part.fingerprint == leader.fingerprint]
        self.notes += [
            f"{part.name} is left out: it is of another panel than {leader.name}."
            for part in found
            if part not in self.all
        ]

    def _discover(self, folder: Place) -> Iterator[Part]:
        own = folders_in(folder)
        for name in (*own, *(f"{outer}/{inner}" for outer in own for inner in folders_in(folder / outer))):
            if ".partial-" in name or ".earlier-" in name or not (folder / name / MANIFEST).exists():
                continue
            path = locate(folder / name)
            try:
                if (kind := json.loads((path / MANIFEST).read_bytes())["kind"]) in _KINDS:
                    yield Part(path, name, read_manifest(path, kind), self.notes)
            except (*UNREADABLE, KeyError, TypeError):
                self.notes.append(f"{name} is left out: its manifest is damaged, or is from a later release.")

    def of(self, kind: str) -> list[Part]:
        return [part for part in self.all if part.manifest["kind"] == kind]

    def first(self, kind: str) -> Part | None:
        return next(iter(self.of(kind)), None)

    @cached_property
    def panel(self) -> Panel | None:
        return Panel(part.path) if (part := self.first("panel")) else None

    @cached_property
    def model(self) -> Part | None:
        """The main model: model/, or else the first Nested Factorization."""
        return max(
            self.of("model"),
            key=lambda part: (part.name == "model", part.manifest.get("estimator") == "nested-factorization"),
            default=None,
        )

    @property
    def baselines(self) -> list[Part]:
        return [part for part in self.of("model") if part is not self.model and "update" not in part.manifest]

    @cached_property
    def evaluation(self) -> Part | None:
        """The evaluation with most models. A tie goes to the test split."""
        return max(
            (part for part in self.of("evaluation") if len(part.table("fit.csv"))),
            key=lambda part: (part.table("fit.csv").model.nunique(), part.manifest["split"] == "test"),
            default=None,
        )

    def scores(self, name: str) -> pd.DataFrame:
        return self.evaluation.table(f"{name}.csv") if self.evaluation else pd.DataFrame()

    @cached_property
    def elasticities(self) -> list[Part]:
        """One for each model, with the main model's first."""
        by_model = {part.manifest["model_id"]: part for part in reversed(self.of("elasticities"))}
        main = self.model.manifest["id"] if self.model else None
        kept = (part for part in self.of("elasticities") if part in by_model.values())
        return sorted(kept, key=lambda part: part.manifest["model_id"] != main)

    def command(self, step: str) -> str:
        """The command that writes a missing part, to be run in the run's folder."""
        panel, model = (shlex.quote(one.name) if one else "" for one in (self.first("panel"), self.model))
        on_panel, of_model = f"--panel {panel or 'panel'}", f"--model {model or 'model'}"
        baseline = next((shlex.quote(part.name) for part in self.baselines), None)
        training = "" if baseline else f"train {on_panel} --preset counting --out baselines/counting && nf-spark "
        arguments = {
            "prepare": "prepare --conf CONF.yaml --out panel",
            "train": f"train {on_panel} --out model",
            "evaluate": f"evaluate {of_model} {on_panel} --out evaluation",
            "baselines": f"{training}evaluate {of_model} --model {baseline or 'baselines/counting'} {on_panel} "
            "--out comparison",
            "placebo": f"placebo {on_panel} --out placebo",
        }
        if step in _PLANS and any(part.name == "final-model" for part in self.of("model")):
            of_model = "--model final-model"
        on_panel += " --budget MONEY" * (step == "coupons")
        return "nf-spark " + arguments.get(step, f"{step} {of_model} {on_panel} --out {step}")


def _skipped(folder: Place) -> Mapping[str, str]:
    try:
        return dict(read_manifest(folder, "run").get("skipped") or {})
    except NFSparkError:
        return {}
