import numpy as np
import pandas as pd
import pytest

from nf_spark.newcomers.regression import Regression


def shop(count):
    random = np.random.default_rng(0)
    items = pd.DataFrame({"category": np.arange(count) // 20, "class": random.choice(list("abc"), count)})
    return random, items.assign(size=random.normal(size=count)), np.arange(count) % 20 > 0


def test_effects_are_found_and_the_variance_is_that_of_new_items():
    random, items, fitted = shop(1200)
    by_class = random.normal(size=180)[items.groupby(["category", "class"]).ngroup()]
    signal = (items.category % 7 + 0.8 * items["size"] + by_class).to_numpy()
    terms = signal + random.normal(0, 0.5, 1200)
    mean, variance = Regression.of(items, np.zeros(1200), fitted).predict(terms[fitted, None])
    assert np.std(mean[~fitted, 0] - signal[~fitted]) < 0.3
    # Noise, and the error of a class's mean of about five items.
    assert variance[0] == pytest.approx(0.25 * (1 + 1 / 4), rel=0.15)


def test_columns_that_say_nothing_leave_the_categorys_mean():
    random, items, fitted = shop(1200)
    terms = pd.Series(items.category + random.normal(size=1200))[fitted]
    mean, _ = Regression.of(items, random.normal(size=1200), fitted).predict(terms.to_numpy()[:, None])
    assert np.std(mean[~fitted, 0] - terms.groupby(items.category).mean()) < 0.12
