"""The placebo regressions for every category. This is all that evaluation imports of the baselines."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.baselines.logit.alternatives import Alternatives, rank_items
from nf_spark.baselines.logit.choice_data import PanelChoiceData
from nf_spark.baselines.logit.chunks import for_categories
from nf_spark.baselines.logit.placebo_tests import TESTS, category_tests
from nf_spark.baselines.logit.promotions import with_promotions
from nf_spark.baselines.popularity import purchase_rates
from nf_spark.estimators.design import Design, design_for
from nf_spark.panel.read import Panel
from nf_spark.settings.schema import PlaceboSettings, Settings

_COLUMNS = ["test", "coefficient", "p_value", "standard_error", "item_id", "real_price_coefficient", "note"]


@dataclass(frozen=True)
class _PlaceboTask:
    panel: Panel
    design: Design
    alternative: np.ndarray
    rate: np.ndarray
    settings: PlaceboSettings

    def __call__(self, categories: range) -> list[list[dict[str, object]]]:
        choices = PanelChoiceData(self.panel, self.design)
        data = (choices.category(Alternatives.of(self.design, n, self.alternative, self.rate)) for n in categories)
        return [list(category_tests(self.design, choices, one, self.settings)) for one in data]


def placebo_regressions(panel: Panel, settings: Settings) -> pd.DataFrame:
    """A row for each category and test, from multinomial logits that are fitted to the training trips."""
    logit = settings.model.logit.model_copy(update={"form": "mnl", "hpf_controls": False})
    design = design_for(panel, settings.model.model_copy(update={"preset": "mnl", "logit": logit}))
    design = with_promotions(design, panel)
    purchases, rate = purchase_rates(panel, design)
    task = _PlaceboTask(panel, design, rank_items(design, purchases), rate, settings.placebo)
    by_category = for_categories(task, panel, settings, effort=len(TESTS))
    table = pd.DataFrame([row for rows in by_category for row in rows], columns=_COLUMNS)
    table.insert(0, "category", panel.catalogue.categories.category.to_numpy().repeat(len(TESTS)))
    table[["item_id", "note"]] = table[["item_id", "note"]].astype(object).where(pd.notna, "")
    return table
