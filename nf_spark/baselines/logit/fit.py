"""Fitting a logit to every category, and writing the model."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.baselines.hpf.fitted import PoissonFactorization
from nf_spark.baselines.logit.alternatives import Alternatives, rank_items
from nf_spark.baselines.logit.choice_data import PanelChoiceData
from nf_spark.baselines.logit.chunks import for_categories
from nf_spark.baselines.logit.estimation import Estimates, fit_category
from nf_spark.baselines.logit.promotions import with_promotions
from nf_spark.baselines.logit.tables import coefficient_table, fit_row
from nf_spark.baselines.popularity import purchase_rates
from nf_spark.estimators.design import Design
from nf_spark.estimators.features import encode
from nf_spark.estimators.folder import Tensors, as_lists, write_household_file, write_shared
from nf_spark.panel.read import Panel
from nf_spark.settings.schema import Settings
from nf_spark.storage import Place
from nf_spark.storage.files import downloaded, files_under, scratch_folder
from nf_spark.tables.csv_files import write_csv

log = logging.getLogger(__name__)

_MAX_WARNINGS = 10


@dataclass(frozen=True)
class _FitTask:
    """`alternative` and `rate` are [items]. Households' summaries go to `scratch`, and not through the driver."""

    panel: Panel
    design: Design
    alternative: np.ndarray
    rate: np.ndarray
    hpf: PoissonFactorization | None
    seed: int
    scratch: Place

    def alternatives(self, category: int) -> Alternatives:
        return Alternatives.of(self.design, category, self.alternative, self.rate)

    def __call__(self, categories: range) -> list[tuple[Estimates, np.ndarray]]:
        """Each category's fit, and the centres of its HPF control."""
        choices, results = PanelChoiceData(self.panel, self.design, self.hpf), []
        for number in categories:
            category = choices.category(self.alternatives(number))
            fit = fit_category(category, self.design.settings.logit, self.seed)
            if fit.history is not None:
                with (self.scratch / f"{number}.npy").open("wb") as file:
                    np.save(file, fit.history.astype(np.float32))
            results.append((replace(fit, history=None), category.hpf_centres))
        return results


def fit_logit(
    panel: Panel, design: Design, settings: Settings, folder: Place, hpf: PoissonFactorization | None
) -> None:
    design = with_promotions(design, panel)
    logit, (purchases, rate) = design.settings.logit, purchase_rates(panel, design)
    with scratch_folder(folder / "histories") as scratch, ExitStack() as copies:
        task = _FitTask(panel, design, rank_items(design, purchases), rate, hpf, settings.train.seed, scratch)
        fits, centres = zip(*for_categories(task, panel, settings, effort=10 if logit.mixed else 1), strict=True)
        histories = sorted(int(name.removesuffix(".npy")) for name in files_under(scratch))
        _write_households(task, [copies.enter_context(downloaded(scratch / f"{n}.npy")) for n in histories], folder)
    tensors = {
        "alternative": task.alternative,
        "rate": rate,
        "weights": np.vstack([fit.weights for fit in fits]),
        "controls": np.stack([fit.controls[0] for fit in fits]),
        "hpf_centres": np.concatenate(centres),
        "has_history": np.isin(np.arange(len(fits)), histories),
    }
    shared: Tensors = hpf.tensors if hpf else {}
    write_shared(folder, design, shared | {f"logit.{name}": values for name, values in tensors.items()})
    _write_tables(task, list(fits), folder)


def _write_households(task: _FitTask, histories: list[Path], folder: Place) -> None:
    start = 0
    for shard in task.panel.shards:
        households = task.panel.household_table([shard])
        rows = slice(start, start := start + len(households))
        table = task.hpf.households.read(shard) if task.hpf else pa.table({"household_id": households["household_id"]})
        summaries = [np.load(path, mmap_mode="r")[rows].copy() for path in histories]
        columns = {
            "features": encode(households.to_pandas(), task.design.encodings["logit.household_features"]),
            "history": np.hstack([np.zeros((len(households), 0), np.float32), *summaries]),
        }
        for name, values in columns.items():
            table = table.append_column(f"logit.{name}", as_lists(values))
        write_household_file(folder, shard, table)


def _write_tables(task: _FitTask, fits: list[Estimates], folder: Place) -> None:
    names = task.design.catalogue.categories.category
    tables = [coefficient_table(task.design, task.alternatives(number), fit) for number, fit in enumerate(fits)]
    coefficients = pd.concat(tables, keys=names).reset_index(level=0)
    write_csv(coefficients, folder / "coefficients.csv")
    outcomes = pd.DataFrame(map(fit_row, fits, tables), index=names).reset_index()
    write_csv(outcomes, folder / "category_fits.csv")
    fallbacks = outcomes[outcomes.reason != ""]
    for row in fallbacks.head(_MAX_WARNINGS).itertuples():
        log.warning("%s: %s. It falls back to %s.", row.category, row.reason, row.model)
    if len(fallbacks) > _MAX_WARNINGS:
        log.warning("So do %d more categories. category_fits.csv names them.", len(fallbacks) - _MAX_WARNINGS)
    for note, count in outcomes.note.str.split("; ").explode().value_counts().drop("", errors="ignore").items():
        log.warning("In %d of %d categories %s. category_fits.csv names them.", count, len(outcomes), note)
