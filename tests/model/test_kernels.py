import numpy as np
import pytest
import torch

import nf_spark as nf
from nf_spark.compiled import fast_exp
from nf_spark.model.choices import Choices, CompiledSoftmax, plain_softmax
from nf_spark.model.design import design_for
from nf_spark.model.item_stage import ItemStage


def test_the_fast_exponential_is_accurate_and_keeps_nan():
    points = np.linspace(-60, 60, 1001)
    np.testing.assert_allclose([fast_exp(x) for x in points], np.exp(points), rtol=1e-11)
    assert np.isnan(fast_exp(np.nan))


@pytest.mark.parametrize("scale", [1, 100])
def test_the_compiled_softmax_agrees_with_the_plain_one(shop_panel, scale):
    stage = ItemStage(design_for(shop_panel, nf.load_settings().model), torch.device("cpu"), torch.float64)
    shard = shop_panel.read_shards([0])
    batch, cells = stage.batch(shard.trips, shop_panel.market), len(shard.households) * stage.options
    inputs = scale * torch.randn(2, cells, dtype=torch.float64, generator=torch.Generator())
    values = [softmax(*inputs.requires_grad_(), batch) for softmax in (CompiledSoftmax.apply, plain_softmax)]
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(2 * value, inputs) for value in values))


@pytest.mark.parametrize("softmax", [CompiledSoftmax.apply, plain_softmax])
def test_padding_neither_touches_the_next_category_nor_runs_past_the_last(softmax):
    """Two categories of two items, padded to three. The first item of one is bought, and the second of the other."""
    memory = torch.tensor([1.0, 1.0, 3.0, 1.0, np.nan]).log().requires_grad_()
    on_offer = torch.tensor([[1.0, 1.0, 0.0]] * 2)
    choices = Choices(torch.tensor([0, 2]), torch.tensor([0, 4]), torch.zeros(2, 3), on_offer)
    value = softmax(memory[:4], torch.ones(4), [choices])
    assert value.item() == pytest.approx(np.log(1 / 2 * 1 / 4))
    assert torch.autograd.grad(value, memory)[0].tolist() == pytest.approx([0.5, -0.5, -0.75, 0.75, 0])
