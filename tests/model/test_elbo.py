import pytest
import torch

from nf_spark.distributed.group import Group
from nf_spark.estimators.features import encode
from tests.model import reference
from tests.training.trainers import trainers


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
def test_the_elbo_and_its_gradient_match_the_papers_equations(small_panel, tables, overrides):
    block = small_panel.read_shards(list(small_panel.shards))
    ids, item_tastes = block.households.household_id.tolist(), None
    for trainer, (exposed, shared_noise, noise) in trainers(small_panel, block, Group(), overrides):
        stage, households = trainer.stage, trainer.households[0]
        posteriors = stage.shared, households.posterior
        found = trainer.set_gradients(0, exposed, shared_noise, noise)
        own_noise, residual_noise = noise[: households.posterior.size], noise[households.posterior.size :]
        bought = torch.tensor(households.history.bought)

        parameters = [posterior.parameters.clone().requires_grad_() for posterior in posteriors]
        shared = stage.shared.unpack(reference.draw(parameters[0], shared_noise))
        own = households.posterior.unpack(reference.draw(parameters[1], own_noise))
        kl = sum(reference.kl(p[0], p[1].exp(), q.prior_variance) for p, q in zip(parameters, posteriors, strict=True))
        residuals = torch.zeros(len(ids) * stage.options, dtype=torch.float64)
        if stage.settings.residuals:
            (mean, variance), cell = stage.residuals(households, exposed), exposed.cell
            derived = ~torch.isin(cell, bought)
            assert (mean[derived] < 0).all()
            residuals[cell] = mean + variance.sqrt() * residual_noise
            residuals[bought] = own["residual"][:, 0]
            kl = kl + reference.kl(mean[derived], variance[derived].sqrt(), stage.residual_prior)
        own["residuals"] = residuals.view(len(ids), -1)

        design = stage.design
        options = design.catalogue.items if stage.name == "item" else design.catalogue.categories
        encodings = (design.encodings[f"{stage.name}.{kind}"] for kind in ("household_features", "features"))
        observed = [
            torch.tensor(encode(*pair)).double() for pair in zip((block.households, options), encodings, strict=True)
        ]
        assert all(matrix.numel() for matrix in observed)
        if stage.name == "item":
            elbo = reference.item_log_likelihood(tables, design, ids, shared, own, observed) - kl
            item_tastes = stage.tastes(households)
        else:
            elbo = reference.category_log_likelihood(tables, design, ids, shared, own, observed, item_tastes) - kl

        torch.testing.assert_close(found.elbo - stage.shared.kl(), elbo.detach())
        for posterior, expected in zip(posteriors, torch.autograd.grad(elbo, parameters), strict=True):
            torch.testing.assert_close(posterior.parameters.grad, expected)
