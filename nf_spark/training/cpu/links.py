"""The link functions that bound a slope, with their derivatives and their Gaussian means."""

import numpy as np
import torch

from nf_spark.model.expectations import NODES, WEIGHTS
from nf_spark.model.stage import Stage
from nf_spark.simd.functions import softplus_and_sigmoid
from nf_spark.simd.lanes import WIDTH, Lanes, filled, inlined, kernel, load, sqrt, store

UNBOUNDED, SOFTPLUS, SIGMOID = range(3)


def link_of(stage: Stage) -> int:
    return (
        {torch.nn.functional.softplus: SOFTPLUS, torch.sigmoid: SIGMOID}[type(stage).bound]
        if stage.settings.bounded_slope
        else UNBOUNDED
    )


@inlined
def linked(x: Lanes, link: int) -> tuple[Lanes, Lanes]:
    """The link's value, and its derivative."""
    if link == UNBOUNDED:
        return x, filled(1.0)
    softplus, sigmoid = softplus_and_sigmoid(x)
    return (softplus, sigmoid) if link == SOFTPLUS else (sigmoid, sigmoid * (1 - sigmoid))


@inlined
def expected_link(mean: Lanes, variance: Lanes, link: int) -> Lanes:
    """As `gaussian_mean`."""
    std, found = sqrt(variance), filled(0.0)
    for n in range(len(NODES)):
        found += WEIGHTS[n] * linked(mean + NODES[n] * std, link)[0]
    return found


@kernel
def apply_link(values: np.ndarray, link: int, derivative: np.ndarray) -> None:
    """In place."""
    for at in range(0, values.size, WIDTH):
        value, slope = linked(load(values, at), link)
        store(values, at, value)
        store(derivative, at, slope)


@kernel
def apply_expected_link(values: np.ndarray, variance: np.ndarray, link: int) -> None:
    """In place."""
    for at in range(0, values.size, WIDTH):
        store(values, at, expected_link(load(values, at), load(variance, at), link))
