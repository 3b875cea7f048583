"""The fit against the simulator's truth. Both parameters are read off the predictions, as a user would meet them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit


@pytest.fixture(scope="module")
def truth(shop):
    return {name: pd.read_parquet(shop / "truth" / f"{name}.parquet") for name in ("households", "items", "categories")}


@pytest.fixture(scope="module")
def fitted(shop_model, truth):
    """Sensitivities and nesting coefficients [households, items], from raising each item's price a little."""
    trips, items = truth["households"][["household_id"]].assign(date="2024-06-05"), truth["items"]

    def predict(raised):
        prices = items.assign(price=items.base_price * np.exp(1e-4 * (items.item_id == raised)))
        rows = shop_model.predict(trips, prices)
        buys, item = (rows[name].to_numpy().reshape(len(trips), -1) for name in ("category_probability", "probability"))
        return logit(buys), item / buys

    (odds, share), sensitivity, nesting = predict(None), [], []
    for j, item in enumerate(shop_model.items.item_id):
        new_odds, new_share = predict(item)
        sensitivity.append((logit(share[:, j]) - logit(new_share[:, j])) / 1e-4)
        nesting.append((odds[:, j] - new_odds[:, j]) / (np.log1p(-new_share[:, j]) - np.log1p(-share[:, j])))
    return np.transpose(sensitivity), np.transpose(nesting)


def test_price_sensitivities_are_recovered(fitted, truth):
    true = np.outer(truth["households"].sensitivity, truth["items"].sensitivity)
    found = fitted[0]
    assert found.mean() == pytest.approx(true.mean(), rel=0.07)
    assert np.median(np.abs(found.mean(0) / true.mean(0) - 1)) < 0.10
    assert np.corrcoef(found.mean(1), true.mean(1))[0, 1] > 0.5


def test_nesting_coefficients_are_recovered(fitted, truth):
    found = pd.Series(fitted[1].mean(0)).groupby(truth["items"].category).mean().to_numpy()
    true = truth["categories"].nesting.to_numpy()
    assert found.mean() == pytest.approx(true.mean(), abs=0.05)
    np.testing.assert_allclose(found, true, atol=0.12)
