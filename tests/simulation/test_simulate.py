import pandas as pd
import pytest

import nf_spark as nf
from tests.helpers import files_in, value_on


def read(shop, name):
    return pd.read_csv(shop / f"{name}.csv", dtype={"item_id": str, "household_id": str})


def test_the_log_has_the_size_asked_for_and_obeys_its_prices_and_stock(shop):
    lines = read(shop, "lines")
    assert len(lines) == pytest.approx(150_000, rel=0.05)
    sales = lines[lines.item_id != "bag"].assign(date=lambda frame: frame.time.str[:10])
    assert (sales.household_id.nunique(), sales.item_id.nunique(), sales.zone.nunique()) == (600, 36, 2)
    assert (sales.amount / sales.quantity - value_on(sales, read(shop, "prices"), "price")).abs().max() < 1e-9
    met = sales.merge(read(shop, "stockouts"))
    assert len(met) > 0
    assert not met.date.between(met.start, met.end).any()


def test_prepare_finds_the_shops_stockouts_and_drops_no_purchase(shop, shop_panel):
    assert shop_panel.sizes["purchases"] == (read(shop, "lines").item_id != "bag").sum()
    starts = read(shop, "stockouts").rename(columns={"start": "date"})
    assert value_on(starts, shop_panel.table("availability").to_pandas(), "available").eq(False).all()


def test_a_seed_gives_one_shop(tmp_path):
    sizes = {"households": 5, "items": 4, "categories": 2, "lines": 200}
    first, again, other = (files_in(nf.simulate(tmp_path / "shop", **sizes, seed=seed).parent) for seed in (1, 1, 2))
    assert first == again
    assert first["lines.csv"] != other["lines.csv"]


def test_impossible_sizes_are_refused(tmp_path):
    with pytest.raises(nf.NFSparkError, match="categories <= items"):
        nf.simulate(tmp_path / "shop", items=3, categories=4)
