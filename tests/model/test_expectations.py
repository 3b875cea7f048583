import numpy as np
import pytest
import torch
from scipy import integrate, optimize, special, stats

from nf_spark.model.expectations import gaussian_mean, product_variance, unbought_residual


@pytest.mark.parametrize(("mean", "variance"), [(-6, 1.5), (-2, 0.5), (0.5, 2)])
def test_the_expected_sigmoid_matches_numerical_integration(mean, variance):
    exact = integrate.quad(lambda x: special.expit(x) * stats.norm.pdf(x, mean, variance**0.5), -30, 30)[0]
    assert gaussian_mean(torch.sigmoid, torch.tensor(float(mean)), torch.tensor(float(variance))) == pytest.approx(
        exact, rel=1e-3
    )


def test_the_variance_of_a_product_matches_simulation():
    random = np.random.default_rng(0)
    left, right, left_variance, right_variance = random.uniform(0.2, 1.5, (4, 1, 3))
    products = random.normal(left, left_variance**0.5, (400_000, 3)) * random.normal(
        right, right_variance**0.5, (400_000, 3)
    )
    found = product_variance(*map(torch.tensor, (left, left_variance, right, right_variance)))
    assert found.item() == pytest.approx(products.sum(1).var(), rel=0.01)


@pytest.mark.parametrize("prior_variance", [0.05, 1.0, 4.0])
@pytest.mark.parametrize("exposure", [0.0, 0.02, 1.0, 50.0])
def test_the_derived_residual_maximises_its_elbo(exposure, prior_variance):
    def loss(point):
        mean, variance = point[0], np.exp(point[1])
        return exposure * np.exp(mean + variance / 2) + (mean**2 + variance) / prior_variance / 2 - point[1] / 2

    best = optimize.minimize(loss, [0, 0]).x
    mean, variance = unbought_residual(torch.tensor([exposure]), torch.tensor([prior_variance]))
    assert (mean.item(), variance.item()) == pytest.approx((best[0], np.exp(best[1])), rel=0.01, abs=1e-3)
