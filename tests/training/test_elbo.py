"""Each engine against the paper's equations."""

import numpy as np
import pytest
import torch

from nf_spark.estimators.features import encode
from tests.model import reference
from tests.training.trainers import by_pair, differentiate, households_of, setup_of, trainers


def draws_in(tables):
    found = {name: table.latent(table.draw, name) for table in tables for name in table.places}
    return {name: torch.tensor(values, dtype=torch.float64, requires_grad=True) for name, values in found.items()}


def kl_of(posterior):
    return reference.kl(posterior.parameters[0], posterior.parameters[1].exp(), posterior.prior_variance).item()


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["model.preset=paper"],
        ["model.preset=paper", "model.item.price=log", "model.item.slope=household"],
        ["model.item.price=linear", "model.item.slope=household", "model.category.bounded_slope=false"],
    ],
    ids=["default", "paper", "paper, one log coefficient", "linear, free nesting"],
)
def test_the_elbo_and_its_gradient_match_the_papers_equations(small_panel, tables, overrides, kernels):
    block = small_panel.read_shards(list(small_panel.shards))
    ids, item_tastes = block.households.household_id.tolist(), None
    for trainer in trainers(setup_of(small_panel, [block], kernels), [*overrides, "model.category.own_price=false"]):
        stage, (households,), found = trainer.stage, households_of(trainer), differentiate(trainer)
        shared, own = draws_in(trainer.shared.tables), draws_in(trainer.blocks[0].tables)
        kl, residuals = kl_of(households.posterior), torch.zeros(len(ids) * stage.options, dtype=torch.float64)
        if stage.settings.residuals:
            exposed, bought = stage.exposed(households.history), torch.tensor(households.history.bought)
            (mean, variance), derived = stage.residuals(households, exposed), ~torch.isin(exposed.cell, bought)
            assert (mean[derived] < 0).all()
            noise = torch.from_numpy(by_pair(trainer, trainer.blocks[0], "noise")).ravel()[exposed.cell]
            residuals[exposed.cell] = (mean + variance.sqrt() * noise).double()
            residuals[bought] = own["residual"][:, 0]
            kl += reference.kl(mean[derived], variance[derived].sqrt(), stage.residual_prior).item()

        design = stage.design
        options = design.catalogue.items if stage.name == "item" else design.catalogue.categories
        encodings = (design.encodings[f"{stage.name}.{kind}"] for kind in ("household_features", "features"))
        observed = [
            torch.tensor(encode(*pair)).double() for pair in zip((block.households, options), encodings, strict=True)
        ]
        assert all(matrix.numel() for matrix in observed)
        given = tables, design, ids, shared, own | {"residuals": residuals.view(len(ids), -1)}, observed
        if stage.name == "item":
            log_likelihood, item_tastes = reference.item_log_likelihood(*given), stage.tastes(households)
        else:
            log_likelihood = reference.category_log_likelihood(*given, item_tastes)

        elbo = found.totals.elbo - trainer.blocks[0].tables[0].kl(found.totals.households)
        assert elbo == pytest.approx(log_likelihood.item() - kl, rel=1e-5)
        shared_kl = sum(table.kl(table.sums()) for table in trainer.shared.tables)
        assert shared_kl == pytest.approx(kl_of(stage.shared), rel=1e-5)
        log_likelihood.backward()
        for ours, draws in ((found.shared, shared), (found.own, own)):
            assert ours.keys() == draws.keys()
            for name, draw in draws.items():
                np.testing.assert_allclose(ours[name], draw.grad, rtol=1e-4, atol=3e-4, err_msg=name)
