import numba
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from nf_spark.simd.functions import exp, log
from nf_spark.simd.lanes import WIDTH, load, store, zeros
from nf_spark.simd.noise import fill_normal
from nf_spark.simd.scalar import fast_exp
from nf_spark.training.cpu.links import SIGMOID, SOFTPLUS, apply_link


def test_the_scalar_exponential_is_accurate_and_keeps_nan():
    points = np.linspace(-60, 60, 1001)
    np.testing.assert_allclose([fast_exp(x) for x in points], np.exp(points), rtol=1e-11)
    assert np.isnan(fast_exp(np.nan))


def test_exp_and_log_are_good_to_single_precision_and_keep_nan():
    @numba.njit
    def both(x, raised, back):
        for at in range(0, len(x), WIDTH):
            store(raised, at, exp(load(x, at)))
            store(back, at, log(load(raised, at)))

    x, (raised, back) = np.append(np.linspace(-60, 60, 15_999), np.nan).astype(np.float32), zeros(2, 16_000)
    both(x, raised, back)
    np.testing.assert_allclose(raised, np.exp(x.astype(float)), rtol=5e-6)
    np.testing.assert_allclose(back, np.log(raised.astype(float)), rtol=3e-7, atol=2e-7)


@pytest.mark.parametrize(
    ("link", "value", "derivative"),
    [(SOFTPLUS, lambda x: np.logaddexp(0, x), expit), (SIGMOID, expit, lambda x: expit(x) * expit(-x))],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_the_links_and_their_derivatives(link, value, derivative):
    x = np.append(np.linspace(-200, 200, 15_999), np.nan).astype(np.float32)
    found, slope = x.copy(), zeros(len(x))
    apply_link(found, link, slope)
    np.testing.assert_allclose(found, value(x.astype(float)), rtol=1e-5, atol=1e-25)
    np.testing.assert_allclose(slope, derivative(x.astype(float)), rtol=1e-5, atol=2e-7)


def test_noise_is_standard_normal_and_independent_between_places_and_keys():
    noise = zeros(3, 2**20)
    for key, row in zip((0, 1, 2**32), noise, strict=True):
        fill_normal(key, row)
    assert stats.kstest(noise[0], "norm").statistic < 0.002
    assert (noise.var(), stats.kurtosis(noise.ravel())) == pytest.approx((1, 0), abs=0.01)
    series = [*noise, *(np.roll(noise[0], lag) for lag in (1, 16, 64))]
    for values in (series, np.square(series)):
        np.testing.assert_allclose(np.corrcoef(values), np.eye(len(series)), atol=0.02)
