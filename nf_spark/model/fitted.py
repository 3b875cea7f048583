"""A fitted Nested Factorization model, read from its folder."""

import numpy as np
import torch

from nf_spark.errors import NFSparkError
from nf_spark.estimator import Estimator, Probabilities
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Tastes
from nf_spark.model.store import HouseholdStore, fill_stage, read_households, read_shared
from nf_spark.storage import PathLike, local_path, read_manifest

ESTIMATOR = "nested-factorization"


class NestedFactorization(Estimator):
    """P(item) = P(buy in its category) * P(item | category). Predictions are in double precision."""

    def __init__(self, path: PathLike) -> None:
        self.path = local_path(path)
        self.manifest = read_manifest(self.path, "model")
        design, tensors = read_shared(self.path)
        self.catalogue = design.catalogue
        self.item_stage = ItemStage(design, torch.device("cpu"), torch.float64)
        self.category_stage = CategoryStage(design, torch.device("cpu"), torch.float64)
        fill_stage(self.item_stage, tensors)
        fill_stage(self.category_stage, tensors)
        self._households = HouseholdStore(self.path, self.manifest)

    def tastes(self, household_id: np.ndarray) -> tuple[Tastes, Tastes]:
        """These households' tastes for items, and for categories."""
        rows = self._households.take(household_id)
        first, second = (stage.tastes(read_households(stage, rows)) for stage in (self.item_stage, self.category_stage))
        return first, second

    def probabilities(
        self, household_id: np.ndarray, day: np.ndarray, price: np.ndarray, available: np.ndarray
    ) -> Probabilities:
        items, categories = self.item_stage, self.category_stage
        ids, household = np.unique(household_id, return_inverse=True)
        for_items, for_categories = self.tastes(ids)
        rows = items.index(household)
        share, value = items.choose(for_items, rows, items.price_term(price, available), items.penalty(available))
        value -= categories.baseline_value(items, for_items)[rows]
        occasions = categories.occasions(household, day, value, self.catalogue.any_in_category(available))
        buys = categories.probability(for_categories, occasions)
        return Probabilities(buys.numpy(), share.mul_(items.by_item(buys)).numpy())


def load_model(path: PathLike) -> Estimator:
    """Open a model folder. No JVM is needed, however many workers trained it."""
    folder = local_path(path)
    estimator = read_manifest(folder, "model").get("estimator")
    if estimator != ESTIMATOR:
        raise NFSparkError(f"{folder} holds a '{estimator}' model, which this release cannot open. Upgrade nf-spark.")
    return NestedFactorization(folder)
