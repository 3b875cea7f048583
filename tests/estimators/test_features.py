import numpy as np
import pandas as pd
import pytest

from nf_spark import NFSparkError
from nf_spark.estimators.features import encode, fit_encoding


def test_features_are_centred_and_missing_is_a_level():
    table = pd.DataFrame({"household_id": list("abcd"), "age": [20, 40, None, None], "owns": ["y", "y", "y", None]})
    expected = [[-0.5, -0.5, 0.5, 0.5], [-1, 1, 0, 0], [-0.25, -0.25, -0.25, 0.75], [0.25, 0.25, 0.25, -0.75]]
    np.testing.assert_allclose(encode(table, fit_encoding(table, "households", "all", "setting")).T, expected)


def test_class_and_cost_never_enter_a_model():
    items = pd.DataFrame({"item_id": ["a", "b"], "class": ["x", "y"], "cost": [1.0, 2.0], "grams": [1.0, 2.0]})
    assert {column["feature"] for column in fit_encoding(items, "items", "all", "setting")} == {"grams"}
    with pytest.raises(NFSparkError, match=r"model\.item\.features: the panel's items have no feature 'class'"):
        fit_encoding(items, "items", ["class"], "model.item.features")
