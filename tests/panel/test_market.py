import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.panel.calendar import day_numbers
from nf_spark.panel.market import Market
from tests.helpers import day


def test_an_item_that_waits_for_its_launch_has_not_been_withdrawn():
    items = ["listed early", "priced late", "ran out", "steady"]
    prices = pa.table({"item_id": items, "date": [day(1), day(9), day(1), day(1)], "price": [2.0] * 4})
    stock = pa.table({"item_id": ["listed early", "ran out"], "date": [day(1), day(2)], "available": [False, False]})
    market = Market(prices, stock, pd.Series(items), ["all"])
    found = market.withdrawn(np.array(0), day_numbers(pa.chunked_array([[day(5)]])), np.arange(4))
    assert found.tolist() == [False, False, True, False]
