"""A fitted stage for some of the categories, whose size is theirs and not the catalogue's."""

from typing import TypeVar

import torch

from nf_spark.estimators.design import Design
from nf_spark.estimators.folder import Tensors
from nf_spark.model.stage import Stage
from nf_spark.model.store import fill_stage
from nf_spark.model.term import Axis

SomeStage = TypeVar("SomeStage", bound=Stage)


def stage_within(kind: type[SomeStage], design: Design, tensors: Tensors, categories: slice) -> SomeStage:
    """In double precision, and as if the shop had only these adjacent categories."""
    stage = kind(design.within(categories), torch.float64)
    options = design.catalogue.items_in(categories) if kind.name == "item" else categories
    rows = {Axis.OPTION: options, Axis.CATEGORY: categories}
    by_latent = {name: rows[one.axis] for name, one in stage.formula.shared.items() if one.axis in rows}
    fill_stage(stage, tensors, by_latent | {"joint": categories})
    return stage
