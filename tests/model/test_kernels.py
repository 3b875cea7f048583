import numpy as np
import pytest
import torch

import nf_spark as nf
from nf_spark.compiled import fast_exp
from nf_spark.model.choices import CompiledSoftmax, PlainSoftmax
from nf_spark.model.design import design_for
from nf_spark.model.item_stage import ItemStage


def test_the_fast_exponential_is_accurate_and_keeps_nan():
    points = np.linspace(-60, 60, 1001)
    np.testing.assert_allclose([fast_exp(x) for x in points], np.exp(points), rtol=1e-11)
    assert np.isnan(fast_exp(np.nan))


@pytest.mark.parametrize("scale", [1, 100])
def test_the_compiled_softmax_agrees_with_the_plain_one(shop_panel, scale):
    stage = ItemStage(design_for(shop_panel, nf.load_settings().model), torch.device("cpu"), torch.float64)
    for choices in stage.batch(shop_panel.read_shards([0]).trips, shop_panel.market):
        inputs = scale * torch.randn(2, *choices.cell.shape, dtype=torch.float64, generator=torch.Generator())
        values = [softmax.apply(*inputs.requires_grad_(), choices) for softmax in (CompiledSoftmax, PlainSoftmax)]
        torch.testing.assert_close(*values)
        torch.testing.assert_close(*(torch.autograd.grad(2 * value, inputs) for value in values))
