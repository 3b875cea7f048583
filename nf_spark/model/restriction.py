"""A fitted stage for some of the categories, whose size is theirs and not the catalogue's."""

from typing import TypeVar

import numpy as np
import torch

from nf_spark.estimators.design import Design
from nf_spark.estimators.folder import Tensors
from nf_spark.model.stage import Stage
from nf_spark.model.store import fill_stage

Kind = TypeVar("Kind", bound=Stage)

# The shared terms that belong to no item or category.
COMMON = ("slope_overall", "intercept_overall", "week_factor", "household_prior")


def stage_within(kind: type[Kind], design: Design, tensors: Tensors, categories: slice) -> Kind:
    """In double precision, and as if the shop had only these adjacent categories."""
    items = design.catalogue.items_in(categories)

    def cut(name: str, values: np.ndarray) -> np.ndarray:
        term = name.split(".")[1]
        if term in COMMON:
            return values
        return values[items if kind.name == "item" and term != "slope_category" else categories]

    stage = kind(design.within(categories), torch.device("cpu"), torch.float64)
    fill_stage(stage, {name: cut(name, values) for name, values in tensors.items() if name.startswith(f"{kind.name}.")})
    return stage
