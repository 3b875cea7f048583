"""The `placebo` step: whether demand responds to price changes that did not happen then."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.baselines.logit.alternatives import Alternatives, rank_items
from nf_spark.baselines.logit.chunks import for_categories
from nf_spark.baselines.logit.sample import Sample
from nf_spark.baselines.popularity import purchase_rates
from nf_spark.estimators.design import Design, design_for
from nf_spark.evaluation.placebo_tests import TESTS, category_tests
from nf_spark.panel.read import Panel
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.schema import PlaceboSettings
from nf_spark.storage import PathLike, staged_folder, write_manifest
from nf_spark.tables.csv_files import write_csv
from nf_spark.tracking.runs import tracked

log = logging.getLogger(__name__)

_COLUMNS = ["test", "coefficient", "p_value", "standard_error", "item_id", "real_price_coefficient", "note"]


@dataclass(frozen=True)
class _Task:
    panel: Panel
    design: Design
    alternative: np.ndarray
    rate: np.ndarray
    settings: PlaceboSettings

    def __call__(self, categories: range) -> list[list[dict[str, object]]]:
        sample = Sample(self.panel, self.design)
        data = (sample.category(Alternatives.of(self.design, n, self.alternative, self.rate)) for n in categories)
        return [list(category_tests(self.design, sample, one, self.settings)) for one in data]


def placebo(panel: PathLike, out: PathLike, settings: SettingsLike = None) -> pd.DataFrame:
    """Run the four tests for each category on the training trips, write `out`/placebo.csv, and return it."""
    resolved, opened = load_settings(settings), Panel(panel)
    logit = resolved.model.logit.model_copy(update={"form": "mnl", "hpf_controls": False})
    design = design_for(opened, resolved.model.model_copy(update={"preset": "mnl", "logit": logit}))
    with staged_folder(out, "placebo") as folder, tracked(resolved.tracking, "placebo") as run:
        purchases, rate = purchase_rates(opened, design)
        task = _Task(opened, design, rank_items(design, purchases), rate, resolved.placebo)
        by_category = for_categories(task, opened, resolved, effort=len(TESTS))
        table = pd.DataFrame([row for rows in by_category for row in rows], columns=_COLUMNS)
        table.insert(0, "category", opened.catalogue.categories.category.to_numpy().repeat(len(TESTS)))
        table.insert(4, "failed", table.p_value < resolved.placebo.level)
        table[["item_id", "note"]] = table[["item_id", "note"]].astype(object).where(pd.notna, "")
        write_csv(table, folder / "placebo.csv")
        facts = {"placebo": dict(resolved.placebo), "panel": {"fingerprint": opened.fingerprint}}
        write_manifest(folder, "placebo", **facts)
        run.log_settings(facts)
        counts = {"tested": table.p_value.notna(), "failed": table.failed}
        run.log_metrics({f"placebo/categories_{name}": table.category[rows].nunique() for name, rows in counts.items()})
        run.log_tables(folder, "placebo")
    return table
